"""The Estimator's options. Those that IBM's runtime also has go by the runtime's names."""

# The calls in the classes below make dataclass fields, not shared defaults.
# ruff: noqa: RUF009

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, ClassVar, Self

from .checked import Check, Checked, integer, one_of, option, positive
from .execution import MAX_ROUNDS
from .learning import LearningOptions
from .messages import warn
from .noise import LayeredNoiseModel
from .surrogates import SurrogateSettings

_OWN_METHOD = "Gate noise is always mitigated by the surrogate here; see the option 'method'."
_SIMULATOR = "Give the simulator itself as the mode, such as AerSimulator(noise_model=...)."
_flag = one_of(True, False)


class _Group(Checked):
    """Options that also take the runtime's names which mean nothing here, with a warning."""

    _PATH: ClassVar[str] = ""
    _UNUSED: ClassVar[Mapping[str, str]] = {}

    @classmethod
    def coerce(cls, source: Any) -> Self:
        """These options, made from another form.

        Args:
            source: Such options, a dict of them, the runtime's options, or None for the defaults.

        Returns:
            A copy, which shares nothing that can change with `source`.
        """
        if isinstance(source, cls):
            made = copy.copy(source)
            for name, value in vars(source).items():
                if isinstance(value, _Group | list | dict):
                    setattr(made, name, value)  # Its check copies it.
            return made
        made = cls()
        made.update(**_given(source, cls._PATH.rstrip(".") or "options"))
        return made

    def update(self, **options: Any) -> None:
        """Set several options.

        Args:
            **options: New values. A dict for a group changes only the options that it names.
        """
        for name, value in options.items():
            if isinstance(group := vars(self).get(name), _Group) and isinstance(value, Mapping):
                group.update(**value)
            else:
                setattr(self, name, value)

    def changes(self) -> dict[str, Any]:
        """The options that differ from their defaults, as a nested dict."""
        defaults, found = vars(type(self)()), {}
        for name, value in vars(self).items():
            if value != defaults[name]:
                found[name] = value.changes() if isinstance(value, _Group) else value
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._UNUSED:
            warn(f"The runtime's option {self._PATH}{name} has no effect. {self._UNUSED[name]}")
        else:
            super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        if name not in self._UNUSED:
            raise AttributeError(f"There is no option named {self._PATH + name!r}.")
        return _Unused(self, name)


class _Unused:
    """Stands for one of the runtime's unused groups, as in `resilience.zne.amplifier = ...`."""

    def __init__(self, parent: _Group, name: str):
        vars(self).update(_parent=parent, _name=name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(vars(self)["_parent"], vars(self)["_name"], value)

    def __bool__(self) -> bool:
        return False


def _given(source: Any, name: str) -> dict[str, Any]:
    """What the user has set in a dict, or in an options object of the runtime."""
    if source is None or isinstance(source, Mapping):
        return dict(source or {})
    if hasattr(source, "model_dump"):
        defaults = dict(type(source)())
        values = {key: value for key, value in source if value != defaults[key]}
    elif is_dataclass(source) and not isinstance(source, type):
        values = {entry.name: getattr(source, entry.name) for entry in fields(source)}
        defaults = vars(type(source)())
        values = {key: value for key, value in values.items() if value != defaults.get(key)}
    else:
        raise TypeError(f"{name} takes a dict of options, such as {{name: value}}, not {source!r}.")
    return values


def _group(kind: type[_Group]) -> Any:
    return field(default_factory=kind, metadata={"check": lambda _, value: kind.coerce(value)})


def _auto_or(check: Check) -> Check:
    return lambda name, value: value if value == "auto" else check(name, value)


def _texts(name: str, value: Any) -> list[str]:
    if not isinstance(value, list | tuple) or not all(isinstance(text, str) for text in value):
        raise TypeError(f"{name} must be a list of strings, not {value!r}.")
    return list(value)


def _run_options(name: str, value: Any) -> dict[str, Any]:
    given = _given(value, name)
    for key, instead in (("shots", "default_shots or a precision"), ("seed_simulator", "seed")):
        if key in given:
            raise ValueError(f"{name} cannot hold {key!r}, which each job sets. Use {instead}.")
    return given


def _learning(name: str, value: Any) -> Any:
    return getattr(LearningOptions.coerce({name: value}), name)


@dataclass(kw_only=True)
class TwirlingOptions(_Group):
    """`twirling`: random gates that cancel, and that average noise into Pauli noise."""

    _PATH = "twirling."
    _UNUSED: ClassVar = {
        "strategy": "Each layer is twirled on the qubits that its noise was learned on.",
        "group": "Layers are twirled with Paulis, as they are when their noise is learned.",
    }

    enable_gates: bool | None = option(None, _flag)
    """Whether to twirl layers. None: on, unless the noise is known to be Pauli noise already."""
    enable_measure: bool | None = option(None, _flag)
    """Whether to flip qubits at random before measuring. None: on if readout is corrected."""
    enable_pulses: bool | None = option(None, _flag)
    """Whether to reverse single-qubit pulses at random.

    None: on where gates are twirled, unless a simulator runs them as written.
    """
    num_randomizations: int | str = option("auto", _auto_or(integer(1)))
    """About how many twirls share the shots of one parameter set. Each basis gets at least one.

    `"auto"`: as their measured spread and `circuit_cost` make cheapest, and at least about 32.
    """
    shots_per_randomization: int | str = option("auto", _auto_or(integer(1)))
    """The shots of each twirl. A number overrides `num_randomizations`."""


@dataclass(kw_only=True)
class MeasureNoiseLearningOptions(_Group):
    """`resilience.measure_noise_learning`: the readout calibration."""

    _PATH = "resilience.measure_noise_learning."
    _UNUSED: ClassVar = {"shots_per_randomization": "Calibration shots follow the precision."}

    num_randomizations: int | str = option("auto", _auto_or(integer(2)))
    """The fewest twirls of the readout calibration. `"auto"` is 16."""


@dataclass(kw_only=True)
class LayerNoiseLearningOptions(_Group):
    """`resilience.layer_noise_learning`. To change one of these is to ask for learning."""

    _PATH = "resilience.layer_noise_learning."
    _UNUSED: ClassVar = {"max_layers_to_learn": "Where layers are learned, all are."}

    num_randomizations: int = option(LearningOptions.num_randomizations, _learning)
    """The twirls of each basis at each depth."""
    shots_per_randomization: int = option(LearningOptions.shots_per_randomization, _learning)
    """The shots of each twirl."""
    layer_pair_depths: tuple[int, ...] = option(LearningOptions.layer_pair_depths, _learning)
    """How often a layer is applied twice in a row."""


@dataclass(kw_only=True)
class ResilienceOptions(_Group):
    """`resilience`: readout correction, and where the noise model comes from."""

    _PATH = "resilience."
    _UNUSED: ClassVar = dict.fromkeys(
        ("zne_mitigation", "zne", "pec_mitigation", "pec"), _OWN_METHOD
    )

    measure_mitigation: bool | None = option(None, _flag)
    """Whether to correct readout error. None: on, unless `twirling.enable_measure` is off."""
    measure_noise_learning: MeasureNoiseLearningOptions = _group(MeasureNoiseLearningOptions)
    """The size of the readout calibration."""
    layer_noise_learning: LayerNoiseLearningOptions = _group(LayerNoiseLearningOptions)
    """The size of the experiment that learns a layer."""
    layer_noise_model: Any = option(None, lambda _, value: LayeredNoiseModel.coerce(value))
    """The noise model, for an Estimator that was given none."""


@dataclass(kw_only=True)
class DynamicalDecouplingOptions(_Group):
    """`dynamical_decoupling`: pulses on idle qubits. The backend must report gates' durations."""

    _PATH = "dynamical_decoupling."

    enable: bool = option(False, _flag)
    """Whether to decouple, in circuits and copies alike."""
    sequence_type: str = option("XX", one_of("XX", "XpXm", "XY4"))
    """The pulses: `"XX"`, `"XpXm"` or `"XY4"`."""
    extra_slack_distribution: str = option("middle", one_of("middle", "edges"))
    """Where the time goes that rounding leaves over: `"middle"` or `"edges"`."""
    scheduling_method: str = option("alap", one_of("alap", "asap"))
    """Whether gates run as late (`"alap"`) or as soon (`"asap"`) as possible."""
    skip_reset_qubits: bool = option(False, _flag)
    """Whether to leave out qubits that are still in their initial state."""


@dataclass(kw_only=True)
class CheckOptions(_Group):
    """One check for leaked qubits, under `bit_flip_checks`."""

    _PATH = "bit_flip_checks."

    enable: bool = option(False, _flag)
    """Whether to play this check."""
    x_pulse_type: str = option("xslow", one_of("xslow", "rx"))
    """The slow flip: the device's gate `"xslow"`, or with `"rx"` a train of small `rx`."""
    strategy: str = option("node", one_of("node", "edge"))
    """A failure is one qubit that does not flip (`"node"`), or two neighbours (`"edge"`)."""


@dataclass(kw_only=True)
class BitFlipChecksOptions(_Group):
    """`bit_flip_checks`: checks for leaked qubits.

    A value leaves out the shots in which a check near it failed.
    """

    _PATH = "bit_flip_checks."

    pre_circuit: CheckOptions = _group(CheckOptions)
    """The check before the circuit."""
    post_circuit: CheckOptions = _group(CheckOptions)
    """The check after its measurement."""


@dataclass(kw_only=True)
class EnvironmentOptions(_Group):
    """`environment`: passed to IBM's runtime. On other backends these give a warning."""

    _PATH = "environment."
    _UNUSED: ClassVar = {"max_execution_time": "Set max_execution_time at the top level."}

    job_tags: list[str] = field(default_factory=list, metadata={"check": _texts})
    """Your own tags for each job. With more than three, the run's own tags lack room."""
    log_level: str = option("WARNING", one_of("DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL"))
    """The level of the job's log."""
    private: bool = option(False, _flag)
    """Whether the service treats the job's inputs and results as private."""
    image: str | None = None
    """The runtime image that runs the job. None: the service's default."""


@dataclass(kw_only=True)
class ExecutionOptions(_Group):
    """`execution`: passed to IBM's runtime. On other backends these give a warning."""

    _PATH = "execution."

    init_qubits: bool = option(True, _flag)
    """Whether qubits are reset before each shot."""
    rep_delay: float | None = option(None, positive)
    """The seconds between shots. None: the backend's default."""
    scheduler_timing: bool = option(False, _flag)
    """Whether the runtime's own results report the circuits' timing."""
    stretch_values: bool = option(False, _flag)
    """Whether they report the lengths of stretches."""


@dataclass(kw_only=True)
class SimulatorOptions(_Group):
    """`simulator`: for the runtime's local mode. Only the seed acts on other backends."""

    _PATH = "simulator."
    _UNUSED: ClassVar = dict.fromkeys(("noise_model", "coupling_map", "basis_gates"), _SIMULATOR)

    seed_simulator: int | None = option(None, integer(0))
    """Serves as `seed` where that is not set."""
    layer_noise_model: list[Any] | None = option(None, lambda _, value: list(value))
    """Tagged boxes with the noise that the runtime's local mode adds to them."""
    angle_decimals: int = option(5, integer(0))
    """The decimals to which the local mode rounds angles."""
    warn_absent: bool = option(True, _flag)
    """Whether the local mode warns of a tagged box that has no noise."""


@dataclass(kw_only=True)
class SurrogateOptions(_Group, SurrogateSettings):
    """The options of `SurrogateEstimator`. A wrong value or an unknown name is refused at once.

    The runtime's options that are not listed here have no effect, and a warning explains each.

    Example:
        >>> from qiskit_surrogate import SurrogateOptions
        >>> options = SurrogateOptions(max_seconds=120)
        >>> options.twirling.num_randomizations = 64
        >>> options.update(twirling={"enable_pulses": False})
        >>> options.changes()
        {'max_seconds': 120..., 'twirling': {'enable_pulses': False, 'num_randomizations': 64}}
    """

    _UNUSED: ClassVar = {
        "resilience_level": _OWN_METHOD + " Readout is corrected unless "
        "resilience.measure_mitigation is False, and data.raw_evs has the unmitigated values.",
        "seed_estimator": "Set 'seed' instead.",
    }

    default_precision: float = option(1 / 64, positive)
    """The standard deviation of a mitigated value, where neither pub nor `run` gives one."""
    default_shots: int | None = option(None, integer(1))
    """Shots for each value, to use instead of `default_precision`."""
    max_shots: int = option(100_000_000, integer(1))
    """The most shots of one `run`, with learning, calibration, copies and all rounds."""
    max_seconds: float | None = option(None, positive)
    """The most QPU seconds of one `run`, with the same parts, as `plan.seconds` estimates it.

    On IBM's service each job gets its share of what is left as its `max_execution_time`.
    """
    max_rounds: int = option(3, integer(1, MAX_ROUNDS))
    """The most rounds of shots, up to 25. Each waits for the last. 1: all is submitted at once."""
    circuit_cost: float | None = option(None, positive)
    """How many shots cost as much as one more circuit. None: by the kind of backend."""
    seed: int | None = option(None, integer(0))
    """Fixes the twirls and a simulator's shots, so that a program gives the same values again.

    Runs that refine still differ from each other, since each builds on the last. Without a seed
    runs are independent, and a simulator's own seed fixes their sequence. IBM's service draws its
    own twirls.
    """
    refine: bool | None = option(None, _flag)
    """Whether Clifford copies refine the noise model in each run. None: wherever that can help."""
    learn_missing: bool = option(False, _flag)
    """Whether to learn missing layers, instead of guessing them or refusing the circuit."""
    max_execution_time: int | None = option(None, integer(1))
    """The QPU seconds after which IBM's service cancels a job. Work is split to keep within it."""

    twirling: TwirlingOptions = _group(TwirlingOptions)
    """The twirling of gates, pulses and measurements."""
    resilience: ResilienceOptions = _group(ResilienceOptions)
    """Readout correction and learning."""
    dynamical_decoupling: DynamicalDecouplingOptions = _group(DynamicalDecouplingOptions)
    """Pulses on idle qubits."""
    bit_flip_checks: BitFlipChecksOptions = _group(BitFlipChecksOptions)
    """Checks for leaked qubits."""
    environment: EnvironmentOptions = _group(EnvironmentOptions)
    """Tags and other settings of IBM's jobs."""
    execution: ExecutionOptions = _group(ExecutionOptions)
    """How IBM's devices take shots."""
    simulator: SimulatorOptions = _group(SimulatorOptions)
    """Settings of the runtime's local mode."""
    run_options: dict[str, Any] = field(default_factory=dict, metadata={"check": _run_options})
    """Your own arguments to `backend.run`, such as `{"verbatim": True}`."""
    experimental: dict[str, Any] = field(
        default_factory=dict, metadata={"check": lambda name, value: _given(value, name)}
    )
    """Passed to IBM's runtime as they are."""
