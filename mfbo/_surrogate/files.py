"""A fitted surrogate as JSON. It holds the runs and every fitted number, so that loading fits nothing."""

import hashlib
import json
from collections.abc import Iterable, Sized
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import torch

from mfbo._hierarchy.constants import MEMBERS
from mfbo._hierarchy.ensemble import Ensemble, LevelDraws
from mfbo._hierarchy.kernels import automatic_family
from mfbo._hierarchy.observations import Observations
from mfbo._hierarchy.parameters import Frame, LevelParameters
from mfbo._hierarchy.spec import Choices, Link
from mfbo._hierarchy.warps import WARPS, Warp, warped
from mfbo._kriging.constants import SAME_DESIGN
from mfbo._kriging.likelihood import Hyperparameters
from mfbo._kriging.regression import Prior
from mfbo._surrogate.fitted import FittedRuns
from mfbo._surrogate.inputs import Inputs
from mfbo._surrogate.runs import Runs
from mfbo.designs._variables import plain_variables, variables_from_plain
from mfbo.models._spec import ModelSpec, Predictor, SingleModel

FORMAT = "mfbo surrogate"
VERSION = 4
FIRST_WITH_CHECKSUM = 3


def to_text(fitted: FittedRuns) -> str:
    runs, predictor = fitted.runs, fitted.predictor
    model: Any
    if isinstance(predictor, Ensemble):
        model = [_plain_level(level, runs.data.x.shape[1]) for level in predictor.levels]
    else:
        model = predictor.model.state_dict()
    inputs = runs.inputs
    content = {
        "format": FORMAT,
        "version": VERSION,
        "inputs": {
            "names": inputs.names,
            "variables": plain_variables(inputs.variables),
            "constants": inputs.constants,
            "named": inputs.named,
            "positions": inputs.positions,
        },
        "output": runs.output,
        "levels": runs.levels,
        "numbers": runs.numbers,
        "lacking": runs.lacking,
        "data": vars(runs.data),
        "recipe": _plain_spec(fitted.spec),
        "model": model,
    }
    if isinstance(predictor, SingleModel):
        content["warp"] = _plain_warp(predictor.warps[-1])
    elif predictor.levels[0].run_noise is not None:
        content["condensed"] = vars(predictor.data)
    content = json.loads(json.dumps(content, default=lambda array: array.tolist()))  # as a reader will see it
    return json.dumps(content | {"checksum": _checksum(content)})


def _checksum(content: dict[str, Any]) -> str:
    """Of the values, so that indenting the file or changing its line ends does no harm."""
    values = {name: value for name, value in content.items() if name != "checksum"}
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _plain_spec(spec: ModelSpec) -> dict[str, Any]:
    choices = asdict(spec.choices)
    return {"kind": spec.kind, "fidelities": spec.fidelities, "options": choices, "distances": spec.distances}


def _spec_from(plain: dict[str, Any]) -> ModelSpec:
    choices = Choices(**plain["options"])
    if "alike" in choices.links:  # from a campaign before format 4. Only a new fit, as in cross-validation, reads this.
        choices = replace(choices, links=(Link.AVERAGED,))
    return ModelSpec(plain["kind"], plain["fidelities"], choices, plain.get("distances"))


def _plain_warp(warp: Warp) -> dict[str, Any]:
    return {"kind": warp.kind, **asdict(warp)}


def _warp_from(plain: dict[str, Any]) -> Warp:
    return WARPS[plain["kind"]](**{name: value for name, value in plain.items() if name != "kind"})


def _plain_level(level: LevelDraws, dim: int) -> dict[str, Any]:
    def plain(parameters: LevelParameters) -> dict[str, Any]:
        hyper = parameters.hyper
        numbers = {"theta": hyper.theta, "noise": hyper.noise, "variance": hyper.variance, "rho": hyper.rho}
        rest = {name: getattr(parameters, name) for name in ("rough", "rough_length", "known")}
        return {"kernel": hyper.family.name, **numbers, "degrees": parameters.variance_shape, **rest}

    def form(warp: Warp, draw: LevelParameters) -> dict[str, Any]:
        units = {"offset": draw.frame.offset, "scale": draw.frame.scale}
        return {"warp": _plain_warp(warp), **units, "slopes": draw.slopes}

    best = level.best
    return {
        "warp": _plain_warp(level.warp),
        "frame": asdict(best.frame),
        "prior": asdict(best.prior),
        "used": best.hyper.family.uses(best.hyper.theta, dim),
        "slopes": best.slopes,
        "scatter": level.run_noise,
        "best": plain(best),
        "draws": [plain(draw) | form(warp, draw) for warp, draw in zip(level.warps, level.draws, strict=True)],
    }


def _arrays(plain: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in plain.items()}


def _level_from(plain: dict[str, Any]) -> LevelDraws:
    """Before format 4, the draws had no warp, units, link or known values of their own, and roughness no length."""
    frame = Frame(**_arrays(plain["frame"]))
    prior = Prior(**_arrays(plain["prior"]))
    shared = {"offset": frame.offset, "scale": frame.scale, "slopes": plain["slopes"], "rough_length": SAME_DESIGN}

    def parameters(own: dict[str, Any]) -> LevelParameters:
        each = _arrays(shared | own)
        link = Link.LINEAR if each["slopes"] is None else Link.NONLINEAR
        family = automatic_family(each["kernel"], np.array(plain["used"]), link if len(each["rho"]) else None)
        hyper = Hyperparameters(family, each["theta"], each["noise"], each["variance"], each["rho"])
        units = replace(frame, offset=each["offset"], scale=each["scale"])
        rest = {name: each[name] for name in ("rough", "slopes", "rough_length")}
        return LevelParameters(units, prior, hyper, each["degrees"], known=each.get("known", False), **rest)

    draws = list(map(parameters, plain["draws"]))
    warps = [_warp_from(each.get("warp", plain["warp"])) for each in plain["draws"]]
    return LevelDraws(_warp_from(plain["warp"]), parameters(plain["best"]), draws, plain.get("scatter"), warps)


def from_text(text: str | bytes, name: str) -> FittedRuns:
    """`name` is what messages call the file."""
    try:
        content = json.loads(text)
    except ValueError:
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{name} is not a saved surrogate, or was cut short. Give a file from Surrogate.save.")
    if isinstance(content.get("version"), int) and content["version"] > VERSION:
        raise ValueError(f"{name} has format {content['version']}, newer than {VERSION}. Upgrade mfbo.")
    if "checksum" in content or content.get("version") not in range(1, FIRST_WITH_CHECKSUM):
        if content.get("checksum") != _checksum(content):
            raise _damaged(name, "it has changed since it was saved, as its checksum shows")
        return _from_content(content)
    try:
        _check_parts(content)
        fitted = _from_content(content)
        # Arrays that do not fit each other would otherwise fail only at the first prediction.
        fitted.predict(fitted.runs.inputs.box.encode(fitted.runs.inputs.middle[None]), len(fitted.runs.levels) - 1)
    except KeyError as error:
        raise _damaged(name, f"the part {error} is missing") from error
    except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
        raise _damaged(name, f"a part is missing or does not fit ({error})") from error
    return fitted


def _damaged(name: str, fault: str) -> ValueError:
    return ValueError(f"{name} is damaged: {fault}. Restore it from a copy, or fit the surrogate again.")


def _check_parts(content: dict[str, Any]) -> None:
    """Files without a checksum must at least be whole. These are the gaps that would change predictions in silence."""
    inputs = content["inputs"]
    if len(inputs["names"]) != len(inputs["variables"]) + len(inputs["constants"]):
        raise ValueError("the lists of inputs differ in length")
    levels = content["levels"]
    _check_lengths("levels", [levels, content["numbers"], content["lacking"], content["recipe"]["fidelities"]])
    _check_lengths("runs", content["data"].values())
    if content["recipe"]["kind"] != "auto":
        if content["version"] > 1 and "warp" not in content:
            raise KeyError("warp")
        return
    _check_lengths("levels", [levels, content["model"]])
    if ("condensed" in content) != (content["model"][0].get("scatter") is not None):
        raise KeyError("scatter" if "condensed" in content else "condensed")
    for level in content["model"]:
        _check_level(level)


def _check_level(level: dict[str, Any]) -> None:
    if not level["draws"] or MEMBERS % len(level["draws"]):
        raise ValueError("a level lacks draws")
    fits = [level["best"], *level["draws"]]
    for kernel in {fit["kernel"] for fit in fits}:
        _check_lengths("hyperparameters", [fit["theta"] for fit in fits if fit["kernel"] == kernel])
    _check_lengths("links", [fit["rho"] for fit in fits])
    _check_lengths("scales", [part for part in level["frame"].values() if isinstance(part, list)])
    if missing := [field.name for field in fields(Prior) if field.name not in level["prior"]]:
        raise KeyError(missing[0])
    precision = level["prior"]["precision"] or []
    _check_lengths("priors", [precision, *precision])


def _check_lengths(what: str, lists: Iterable[Sized]) -> None:
    if len(set(map(len, lists))) > 1:
        raise ValueError(f"the lists of {what} differ in length")


def _from_content(content: dict[str, Any]) -> FittedRuns:
    inputs = Inputs(**content["inputs"])
    inputs = replace(inputs, variables=variables_from_plain(content["inputs"]["variables"]))
    data = Observations(**_arrays(content["data"]))
    spec = _spec_from(content["recipe"])
    predictor: Predictor
    if spec.kind == "auto":
        rows = Observations(**_arrays(content["condensed"])) if "condensed" in content else spec.indexed(data)
        predictor = Ensemble(rows, spec.choices.specs(rows.x.shape[1]), list(map(_level_from, content["model"])))
    else:
        warp = _warp_from(content.get("warp", {"kind": "none"}))  # format 1 had none here
        model = spec.build(warped(data, warp))
        model.load_state_dict({name: torch.tensor(np.array(value)) for name, value in content["model"].items()})
        predictor = SingleModel(model.eval(), spec.fidelities, warp)
    runs = Runs(inputs, content["output"], content["levels"], content["numbers"], content["lacking"], data)
    return FittedRuns(runs, spec, predictor)
