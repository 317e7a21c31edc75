import pytest

from torchddp.certify import intervals


@pytest.fixture
def alone(monkeypatch):
    """No certificate narrows an interval, however wide the series leave it."""
    monkeypatch.setattr(intervals, "listed_certificate", lambda *_: None)
    monkeypatch.setattr(intervals, "certificate", lambda *_: None)
    monkeypatch.setattr(intervals, "refined", lambda *_: None)
