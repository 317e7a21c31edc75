"""The progress bar of a search, which also looks at the time limit."""

from tqdm.auto import tqdm

from .._core.deadline import check_time


class Progress:
    """A search is a few passes, and each knows its steps in advance, at least roughly."""

    def __init__(self, is_shown: bool = False) -> None:
        self.is_shown, self.remark = is_shown, ""
        #: True under a time limit, where a rough answer should come early.
        self.is_timed = False
        self._bar: tqdm | None = None

    def begin(self, name: str, steps: int) -> None:
        if not self.is_shown:
            return
        if self._bar is None:
            self._bar = tqdm(total=steps, desc=name, unit="step", leave=False)
        self._bar.set_description(name, refresh=False)
        self._bar.set_postfix_str(self.remark, refresh=False)
        self._bar.reset(steps)

    def tick(self, steps: int = 1) -> None:
        check_time()
        if self._bar is not None:
            if self._bar.n + steps > self._bar.total:
                self._bar.total = 2 * (self._bar.n + steps)
            self._bar.update(steps)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self.is_shown, self._bar = False, None
