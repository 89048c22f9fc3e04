"""What FMI 2 and 3 call things, through FMPy."""

import contextlib
import math
import os
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._arguments.convert import as_choice
from .._arguments.extras import import_extra
from .._numerics.types import Numbers
from ..io._files import MIB, PathLike, check_archive, existing_file, naming, parsing

_SIZE_LIMIT = 8192 * MIB
_FLOATS = "Real", "Float32", "Float64"
# After the first an instance may only be freed, and after the second nothing may be called.
_ERROR, _FATAL = 3, 4

# Those that run, of the FMUs that allow one instance per process, by their GUIDs.
_sole: weakref.WeakValueDictionary[str, "Unit"] = weakref.WeakValueDictionary()


class Variable(NamedTuple):
    name: str
    reference: int
    kind: str  # as in the name of its getter
    labels: tuple[str, ...]  # one per entry


class Unit:
    """An unpacked FMU, with at most one instance."""

    def __init__(self, path: PathLike) -> None:
        self._fmpy = fmpy = import_extra("fmpy", "fmu", "An FMU")
        file = existing_file(path, _SIZE_LIMIT)
        with naming(file):
            with parsing("an FMU"):
                check_archive(file, _SIZE_LIMIT)
                self._model = model = fmpy.read_model_description(file, validate=False)
                platforms = fmpy.supported_platforms(file)
            if model.fmiVersion[0] not in "23" or model.coSimulation is None:
                raise ValueError("It is no co-simulation FMU of FMI 2 or 3. Export it as one.")
            if fmpy.platform not in platforms:
                raise ValueError(
                    f"It has no binary for {fmpy.platform}, only {', '.join(platforms) or 'none'}."
                )
            self._folder = tempfile.TemporaryDirectory(prefix="fmu-", ignore_cleanup_errors=True)
            with parsing("an FMU"):
                fmpy.extract(file, self._folder.name)
        self._variables = {variable.name: variable for variable in model.modelVariables}
        self._is_third, self._instance = model.fmiVersion[0] == "3", None
        self._may_terminate = self._is_lost = False
        self.tolerance = float(getattr(model.defaultExperiment, "tolerance", None) or 0) or None
        self.varies_step: bool = model.coSimulation.canHandleVariableCommunicationStepSize
        self.internal_step = float(model.coSimulation.fixedInternalStepSize or 0)

    def inputs(self, names: Sequence[str] | str | None) -> list[Variable]:
        """A tunable parameter is one only if it is named."""
        known = self._with_causality("input")
        for name in [names] if isinstance(names, str) else names or ():
            if name in self._with_causality("parameter"):
                if self._variables[name].variability != "tunable":
                    raise ValueError(f"{name!r} is a fixed parameter. Give it in parameters=.")
                known.append(name)
        chosen = self._chosen("input", names, known)
        if others := [variable for variable in chosen if variable.kind not in _FLOATS]:
            raise ValueError(
                f"The input {others[0].name!r} is not real, and u must be. Name the others as "
                "inputs=, and give this one a fixed value in parameters=."
            )
        return chosen

    def outputs(self, names: Sequence[str] | str | None) -> list[Variable]:
        known = self._with_causality("output") if names is None else list(self._variables)
        return self._chosen("output", names, known)

    def start_values(self, values: Mapping[str, Numbers]) -> dict[str, Numbers]:
        settable = [
            name
            for name, variable in self._variables.items()
            if self._fmpy.simulation.settable_in_instantiated(variable)
            and variable.causality != "structuralParameter"
        ]
        starts = {}
        for name, value in values.items():
            variable = self._described(as_choice("parameter", name, settable))
            entries, is_text = np.ravel(value).tolist(), variable.kind == "String"
            if len(entries) != len(variable.labels) or not all(
                isinstance(entry, str)
                if is_text
                else not isinstance(entry, str) and (variable.kind in _FLOATS or entry % 1 == 0)
                for entry in entries
            ):
                raise ValueError(
                    f"{name} takes {len(variable.labels)} of the type {variable.kind}, but is "
                    f"given {value!r:.80}."
                )
            _require_in_range(variable, entries)
            starts[name] = entries if self._variables[name].shape else entries[0]
        return starts

    def _with_causality(self, causality: str) -> list[str]:
        return [name for name, v in self._variables.items() if v.causality == causality]

    def _chosen(
        self, role: str, names: Sequence[str] | str | None, known: list[str]
    ) -> list[Variable]:
        names = known if names is None else [names] if isinstance(names, str) else list(names)
        if not names or len(set(names)) < len(names):
            raise ValueError(f"The FMU needs at least one {role}, and each once, but has {names}.")
        chosen = [self._described(as_choice(role, name, known)) for name in names]
        if others := [v for v in chosen if v.kind in ("String", "Binary", "Clock")]:
            raise ValueError(f"The {role} {others[0].name!r} is no number. Name the others.")
        return chosen

    def _described(self, name: str) -> Variable:
        variable = self._variables[name]
        kind = variable.type.replace("Enumeration", "Int64" if self._is_third else "Integer")
        unit = variable.unit or getattr(variable.declaredType, "unit", None)
        labels = (
            f"{name}{list(index) or ''}" + (f" [{unit}]" if unit else "")
            for index in np.ndindex(variable.shape or ())
        )
        return Variable(name, variable.valueReference, kind, tuple(labels))

    def start(
        self,
        experiment: Mapping[str, float | None],
        parameters: Mapping[str, Numbers],
        inputs: list[Variable],
        u: np.ndarray,
    ) -> None:
        """With a new instance, since `reset` is optional, and clears the start values."""
        self._free()
        if self._is_lost:
            raise RuntimeError("The FMU has had a fatal error, and must not be called again.")
        model, apply = self._model, self._fmpy.simulation.apply_start_values
        is_sole = model.coSimulation.canBeInstantiatedOnlyOncePerProcess
        if is_sole and _sole.setdefault(model.guid, self) is not self:
            raise ValueError("This FMU allows one instance per process. Close the other one first.")
        with contextlib.chdir(os.curdir), self._failing("to load"):  # loading changes the folder
            fmu = self._fmpy.instantiate_fmu(self._folder.name, model, "CoSimulation")
        self._instance = fmu
        hint = " (some FMUs need stop_time=)" * (experiment["stopTime"] is None)
        with self._failing(f"to initialise{hint}"):
            if not self._is_third:
                fmu.setupExperiment(**experiment)
            # FMI 2 takes inputs only in the initialisation mode.
            left = apply(fmu, model, dict(parameters), lambda v: v.causality != "input")
            fmu.enterInitializationMode(**experiment if self._is_third else {})
            apply(fmu, model, left)
            self.set(inputs, u)
            fmu.exitInitializationMode()
        self._may_terminate = True

    def set(self, variables: list[Variable], values: np.ndarray) -> None:
        ends = np.cumsum([len(variable.labels) for variable in variables])
        for variable, own in zip(variables, np.split(values, ends[:-1]), strict=True):
            _require_in_range(variable, own.tolist())
            with self._failing(f"to take {variable.name} = {own.squeeze()}"):
                getattr(self._instance, f"set{variable.kind}")([variable.reference], own.tolist())

    def get(self, variables: list[Variable]) -> np.ndarray:
        values = []
        for variable in variables:
            count = [len(variable.labels)] * self._is_third
            with self._failing(f"to give {variable.name}"):
                values += getattr(self._instance, f"get{variable.kind}")(
                    [variable.reference], *count
                )
        return np.array(values, float)

    def advance(self, t: float, step: float, end: float) -> float:
        """Its new time, which is `end` to rounding."""
        assert self._instance is not None
        with self._failing(f"in its step from t = {t:g}"):
            result = self._instance.doStep(t, step)
        if self._is_third:
            _, has_ended, is_early, reached = result
            if has_ended or is_early:
                raise RuntimeError(
                    f"The FMU has stopped at t = {reached:g}, on its way to {end:g}."
                )
        return end if math.isclose(t + step, end, rel_tol=1e-12) else t + step

    @contextlib.contextmanager
    def _failing(self, where: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # FMPy raises plain ones
            status = getattr(error, "status", None)
            self._may_terminate &= status not in (_ERROR, _FATAL)
            self._is_lost |= status == _FATAL
            raise RuntimeError(f"The FMU failed {where}: {error}") from error

    def _free(self) -> None:
        instance, self._instance = self._instance, None
        if _sole.get(self._model.guid) is self:
            del _sole[self._model.guid]
        if instance is not None and self._may_terminate:
            with contextlib.suppress(RuntimeError), self._failing("to terminate"):
                instance.terminate()
        self._may_terminate = False
        if instance is not None and not self._is_lost:
            instance.freeInstance()

    def close(self) -> None:
        self._free()
        self._folder.cleanup()


def _require_in_range(variable: Variable, entries: list) -> None:
    """ctypes would wrap a whole number in silence, and make a large float infinite."""
    kind = variable.kind.replace("Integer", "Int32").lower()
    if kind == "boolean":
        least, most = 0, 1
    elif "int" in kind:
        least, most = np.iinfo(kind).min, np.iinfo(kind).max
    elif kind == "float32":
        least, most = int(np.finfo(kind).min), int(np.finfo(kind).max)
    else:
        return
    if beyond := [e for e in entries if not (least <= e <= most or e in (math.inf, -math.inf))]:
        raise ValueError(
            f"{variable.name} is of the type {variable.kind}, from {least:,} to {most:,}, but is "
            f"given {beyond[0]:,}."
        )
