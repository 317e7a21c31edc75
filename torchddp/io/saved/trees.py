"""Nested records of tensors as JSON and a flat dict of tensors. Only the classes in `tags.py` can be stored."""

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
from torch import Tensor

from .tags import BY_CLASS, BY_TAG

#: What a JSON parser returns.
Json = Any


def flatten(value: object) -> tuple[Json, dict[str, Tensor]]:
    """A tensor that appears twice is stored once."""
    names, tensors = dict[int, str](), dict[str, Tensor]()

    def node(item: object) -> Json:
        if isinstance(item, Tensor):
            name = names.setdefault(id(item), f"t{len(names)}")
            tensors[name] = item
            return {"tensor": name}
        if tag := BY_CLASS.get(type(item)):
            return {"class": tag.name, "fields": {key: node(getattr(item, name)) for key, name in tag.fields.items()}}
        if isinstance(item, dict):
            return {"dict": {key: node(entry) for key, entry in item.items()}}
        if isinstance(item, list | tuple):
            return {"tuple" if isinstance(item, tuple) else "list": [node(entry) for entry in item]}
        return item

    return node(value), tensors


def rebuild(tree: Json, tensors: dict[str, Tensor]) -> Json:
    if not isinstance(tree, dict):
        return tree
    if "tensor" in tree:
        return tensors[tree["tensor"]]
    if "class" in tree:
        tag = BY_TAG[tree["class"]]
        return tag.kind(**{tag.fields[key]: rebuild(entry, tensors) for key, entry in tree["fields"].items()})
    if "dict" in tree:
        return {key: rebuild(entry, tensors) for key, entry in tree["dict"].items()}
    kind = tuple if "tuple" in tree else list
    return kind(rebuild(entry, tensors) for entry in tree[kind.__name__])


def encode_label(label: Hashable) -> Json:
    """Numbers, strings, None and tuples of them keep their type. Any other label is saved as its text."""
    if isinstance(label, tuple):
        return [encode_label(part) for part in label]
    if isinstance(label, np.generic):
        return encode_label(label.item())
    if label is None or type(label) in (bool, int, float, str):
        return label
    return int(label) if isinstance(label, numbers.Integral) else str(label)


def decode_label(label: Json) -> Hashable:
    return tuple(decode_label(part) for part in label) if isinstance(label, list) else label
