"""Laws as versioned JSON. A file can name only the classes that are listed here."""

import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError, TailparityError
from tailparity.distributions.joint._components import IndependentComponents
from tailparity.distributions.joint._empirical import Empirical
from tailparity.distributions.joint._gaussian import Gaussian, Normal
from tailparity.distributions.joint._mghyp import MGHyp
from tailparity.distributions.univariate._combination import Combination
from tailparity.distributions.univariate._discrete import Discrete
from tailparity.distributions.univariate._ghyp import GHyp
from tailparity.distributions.univariate._gig import GIG
from tailparity.distributions.univariate._mixedts import MixedTS
from tailparity.estimators.comfort._filter import ComfortFiltered
from tailparity.estimators.comfort._model import Comfort
from tailparity.estimators.comfort._recursions.dynamics import Dynamics, State
from tailparity.estimators.volatility._filtered import Filtered, Paths
from tailparity.io._files import read_bytes, write_atomically
from tailparity.io.saved._labels import index_from, index_to

FORMAT = 1


def _own(law: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(law, name) for name in (*names, "assets")}


def _empirical(returns: Any, probabilities: Any, rows: pd.Index, assets: pd.Index) -> Empirical:
    law = Empirical(pd.DataFrame(returns, rows, assets), probabilities)
    law._probabilities = np.array(probabilities)  # rescaling again could move their last bit
    return law


def _components(
    mixing: Any, names: pd.Index, assets: pd.Index, **rest: Any
) -> IndependentComponents:
    return IndependentComponents(pd.DataFrame(mixing, assets, names), **rest)


def _of_filter(filtered: ComfortFiltered) -> dict[str, Any]:
    return {
        "model": Comfort._fitted(filtered._model, None, filtered._assets),
        "empirical": filtered._empirical,
        "first": filtered._first._asdict(),
        "state": filtered._state._asdict(),
        "rows": filtered._rows,
        "paths": filtered._paths._asdict(),
        "whitened": filtered._whitened,
    }


def _filter(
    model: Comfort, empirical: bool, rows: pd.Index, whitened: Any, **arrays: Any
) -> Filtered:
    first, state, paths = (
        {key: np.array(x, float) for key, x in arrays[name].items()}
        for name in ("first", "state", "paths")
    )
    n = len(model.assets)
    shapes = [x.shape for x in (*State(**first), *State(**state), *Paths(**paths))]
    if shapes != [(n,), (n, n)] * 2 + [(len(rows), n)] * 3 + [(len(rows),)] * 2:
        raise ValueError("its arrays do not fit together")
    parts = State(**first), State(**state), model.assets, rows, Paths(**paths)
    return ComfortFiltered(model._dynamics, bool(empirical), *parts, np.reshape(whitened, (-1, n)))


# By the name in the file: the class, its contents, and what builds it from them.
_KINDS: dict[str, tuple[type, Callable[[Any], dict[str, Any]], Callable[..., Any]]] = {
    **{kind.__name__: (kind, asdict, kind) for kind in (GIG, GHyp, MixedTS, Normal)},
    "Discrete": (
        Discrete,
        lambda x: {"outcomes": x._values, "probabilities": x._masses},
        lambda **x: Discrete(**{k: np.array(v) for k, v in x.items()}),
    ),
    "Combination": (
        Combination,
        lambda x: {"location": x._location, "terms": x._terms},
        lambda location, terms: Combination(
            location, np.array([b for b, _ in terms]), tuple(law for _, law in terms)
        ),
    ),
    "Gaussian": (Gaussian, lambda x: _own(x, "mu", "covariance"), Gaussian),
    "MGHyp": (MGHyp, lambda x: _own(x, "lam", "chi", "psi", "mu", "dispersion", "gamma"), MGHyp),
    "Empirical": (
        Empirical,
        lambda x: _own(x, "returns", "probabilities") | {"rows": x._rows},
        _empirical,
    ),
    "IndependentComponents": (
        IndependentComponents,
        lambda x: _own(x, "mixing", "sources", "location") | {"names": x._names},
        _components,
    ),
    "Comfort": (Comfort, lambda x: _own(x, *Dynamics._fields, "presample"), Comfort),
    "Filtered": (ComfortFiltered, _of_filter, _filter),
}


def _encoded(value: Any) -> Any:
    """What JSON cannot hold itself."""
    if isinstance(value, pd.Index):
        return {"class": "Index", **index_to(value)}
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.DataFrame):
        return np.asarray(value).tolist()
    for name, (kind, contents, _) in _KINDS.items():
        if type(value) is kind:
            return {"class": name, **contents(value)}
    if isinstance(value, Filtered):
        raise InputError("A two-step fit cannot be saved. Save its distribution_, or fit jointly.")
    raise InputError(
        f"A {type(value).__name__} cannot be saved. Give a law, or a fitted estimator."
    )


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [x if isinstance(x, float) else _decoded(x) for x in value]
    if not isinstance(value, dict):
        return value
    name, rest = value.get("class"), {key: x for key, x in value.items() if key != "class"}
    if name == "Index":
        return index_from(**rest)
    rest = {key: _decoded(x) for key, x in rest.items()}
    return rest if name is None else _KINDS[name][2](**rest)


def _checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def save(law: Any, path: str | os.PathLike[str]) -> None:
    """Write a law to a JSON file, exactly. The file appears whole or not at all.

    Parameters
    ----------
    law : law, `Comfort`, filtered returns or fitted estimator
        An estimator stands for its `distribution_`; a `ComfortEstimator` for its filter, with the
        parameters and the paths.
    path : str or path
    """
    save_with(law, path, {})


def save_with(law: Any, path: str | os.PathLike[str], origin: dict[str, Any]) -> None:
    """With what the command knows of the returns behind the law."""
    if hasattr(law, "get_params"):
        law = law._so_far() if hasattr(law, "_so_far") else law._fitted()
    content = json.loads(json.dumps(_encoded(law), default=_encoded))
    if not isinstance(content, dict) or content["class"] == "Index":
        raise InputError("Only laws can be saved. For a table, use its own to_csv.")
    document = {"tailparity": FORMAT, "sha256": _checksum(content), "law": content}
    document |= {"origin": origin} if origin else {}
    write_atomically(Path(path), json.dumps(document, allow_nan=True))


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    law, `Comfort` or filtered returns
        The last has `distribution`, `update` and `forecast`, so that a later job need not fit.

    Raises
    ------
    InputError
        If the file is damaged, or from a newer release.
    """
    return load_with(path)[0]


def load_with(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    """The law, and the origin that `save_with` was given."""
    try:
        content = read_bytes(path)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    try:
        document = json.loads(content)
        version = int(document["tailparity"])
        if version <= FORMAT:
            if document["sha256"] != _checksum(document["law"]):
                raise ValueError("its checksum is wrong")
            if document["law"]["class"] not in _KINDS:
                raise ValueError("it holds something else")
            return _decoded(document["law"]), {**document.get("origin", {})}
    except (
        TailparityError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{os.fspath(path)} is damaged, or is no saved law: {fault}. Save it again."
        ) from None
    raise InputError(
        f"{os.fspath(path)} is in format {version}, and this release reads up to {FORMAT}. "
        "Upgrade tailparity."
    )
