"""Rewrites trees on whitened scores as a native model of the raw scores, start included.

A tree of one whitened output adds to every raw output that it is mixed into, so it is copied for
each, with its leaves scaled. Both libraries then predict, save and explain the model as their own.
"""

from __future__ import annotations

import copy
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from objectives.validation import Array

Levels = dict[str, list[Any]]
"""Those of each categorical feature, in the order of the features and of the codes."""


def xgboost_model(
    booster: Any,
    to_raw: Array,
    start: Array,
    names: Sequence[str] | None,
    levels: Levels,
    features: Sequence[str],
    origins: Mapping[str, float],
) -> Any:
    """``features`` are the keys of ``levels`` and ``origins``, and ``names`` those for the file."""
    import xgboost

    whole = json.loads(bytes(booster.save_raw("json")))
    model = whole["learner"]["gradient_booster"]["model"]
    trees, size = model["trees"], len(start)
    if int(trees[0]["tree_param"]["size_leaf_vector"]) > 1:
        for at, tree in enumerate(trees):
            for field in {"base_weights", "leaf_weights"} & tree.keys():
                vectors = np.reshape(tree[field], (-1, size)) @ to_raw.T + start * (at == 0)
                tree[field] = vectors.ravel().tolist()
    else:
        by_output = [
            [t for t, o in zip(trees, model["tree_info"], strict=True) if o == each]
            for each in range(size)
        ]
        trees = [_xgboost_tree(*each) for each in _copies(by_output, to_raw, start)]
        model["tree_info"] = [at % size for at in range(len(trees))]
        model["iteration_indptr"] = list(range(0, len(trees) + 1, size))
        model["gbtree_model_param"] = {"num_parallel_tree": "1", "num_trees": str(len(trees))}
    model["trees"] = [tree | {"id": at} for at, tree in enumerate(trees)]
    if levels and "cats" in model:
        model["cats"] = _xgboost_categories([levels.get(name) for name in features])
    found = xgboost.Booster(model_file=bytearray(json.dumps(whole).encode()))
    if names is not None and not any(re.search(r"[\[\]<]", name) for name in names):
        found.feature_names = list(names)
    if levels:
        found.set_attr(categories=json.dumps({k: [*map(str, own)] for k, own in levels.items()}))
    if origins:
        found.set_attr(origins=json.dumps(origins))
    return found


def lightgbm_model(
    booster: Any, to_raw: Array, start: Array, names: Sequence[str] | None, levels: Levels
) -> Any:
    import lightgbm

    text, _, end = booster.model_to_string().partition("end of trees")
    head, *trees = re.split(r"^Tree=\d+\n", text, flags=re.MULTILINE)
    # Without the sizes, LightGBM reads the trees one after another.
    head = re.sub(r"tree_sizes=.*\n", "", head)
    plain = [re.sub(r'[\s",:\[\]{}]', "_", name) for name in names or ()]
    if plain and len(set(plain)) == len(plain):
        head = re.sub(r"feature_names=.*", lambda _: f"feature_names={' '.join(plain)}", head)
    copies = _copies([trees[at :: len(start)] for at in range(len(start))], to_raw, start)
    body = "".join(f"Tree={at}\n{_lightgbm_tree(*each)}" for at, each in enumerate(copies))
    found = lightgbm.Booster(model_str=f"{head}{body}end of trees{end}")
    # Its file holds only plain levels. With none, it refuses a frame's categories, and takes codes.
    is_plain = all(isinstance(each, str | int | float) for own in levels.values() for each in own)
    found.pandas_categorical = list(levels.values()) if is_plain else []
    return found


def _copies(
    by_output: Sequence[Sequence[Any]], to_raw: Array, start: Array
) -> Iterator[tuple[Any, float, float]]:
    """For one raw output after another: a tree, a factor for its leaves, and what to add."""
    is_mixed, shift = np.any(to_raw != np.diag(np.diag(to_raw))), start
    for trees in zip(*by_output, strict=True):
        mixed = [([tree] * len(trees), own) for tree, own in zip(trees, to_raw.T, strict=True)]
        for sources, factors in mixed if is_mixed else [(list(trees), np.diag(to_raw))]:
            yield from zip(sources, factors, shift, strict=True)
            shift = np.zeros(len(start))


def _xgboost_categories(by_feature: Sequence[list[Any] | None]) -> Any:
    """The record by which XGBoost, from 3.1, reads a frame's categories by name.

    Its layout is private, so it is taken from a model that XGBoost fits to such a frame.
    """
    import xgboost

    def column(levels: list[Any] | None) -> Any:
        if not levels:
            return [0.0]
        is_whole = all(type(each) is int for each in levels)
        return pd.Categorical.from_codes([0], pd.Index(levels if is_whole else [*map(str, levels)]))

    frame = pd.DataFrame({at: column(levels) for at, levels in enumerate(by_feature)})
    data = xgboost.DMatrix(frame, [0.0], enable_categorical=True, nthread=1)
    saved = json.loads(bytes(xgboost.train({"nthread": 1}, data, 1).save_raw("json")))
    return saved["learner"]["gradient_booster"]["model"]["cats"]


def _xgboost_tree(tree: dict[str, Any], factor: float, shift: float) -> dict[str, Any]:
    tree = copy.copy(tree)
    # A leaf keeps its value where a split keeps its threshold.
    values, is_leaf = np.array(tree["split_conditions"]), np.array(tree["left_children"]) == -1
    tree["split_conditions"] = np.where(is_leaf, values * factor + shift, values).tolist()
    tree["base_weights"] = (np.array(tree["base_weights"]) * factor + shift).tolist()
    return tree


def _lightgbm_tree(tree: str, factor: float, shift: float) -> str:
    def moved(line: re.Match[str]) -> str:
        values = np.array(line[2].split(), dtype=float) * factor + shift * (line[1] != "leaf_coeff")
        return f"{line[1]}={' '.join(map(repr, values.tolist()))}"

    fields = r"^(leaf_value|internal_value|leaf_const|leaf_coeff)=(.*)$"
    return re.sub(fields, moved, tree, flags=re.MULTILINE)
