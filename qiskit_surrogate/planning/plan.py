"""What a run would cost, and the limit on that cost."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..execution import Device
from ..learning import Cost, learning_cost
from ..noise import LayeredNoiseModel, calibrated_layers
from ..options import SurrogateOptions
from .device_options import learning_options
from .noise_source import NoiseSource, missing_layers, usable
from .pubs import Pub
from .schedule import Schedule, make_schedule


@dataclass(frozen=True, eq=False)
class PubPlan:
    """One pub's part of a plan. The arrays have the pub's shape."""

    methods: np.ndarray
    engines: np.ndarray
    overheads: np.ndarray
    bias_estimates: np.ndarray
    precision: float | None
    """None if the pub takes `default_shots`."""
    bases: int
    """The measurement bases, summed over the sets of parameter values."""
    circuits: int
    """Each twirl of each basis is one circuit."""
    shots: int


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The cost of a run, before any second round of shots. `plan[i]` is that of pub `i`."""

    pubs: tuple[PubPlan, ...]
    calibration_circuits: int
    calibration_shots: int
    learning_circuits: int
    learning_shots: int
    provisional: bool
    """Whether some layers are still to be learned, so that calibration data stood in for them."""
    max_shots: int

    @classmethod
    def of(
        cls, pubs: Sequence[Pub], schedule: Schedule, learning: Cost, provisional: bool, limit: int
    ) -> Plan:
        parts = []
        for pub, found, own in zip(pubs, schedule.surrogates, schedule.by_pub(), strict=True):
            experiments = [schedule.experiments[index] for index in own]
            parts.append(
                PubPlan(
                    **vars(found),
                    precision=pub.budget.precision,
                    bases=sum(len(experiment.twirls) for experiment in experiments),
                    circuits=sum(int(experiment.twirls.sum()) for experiment in experiments),
                    shots=sum(experiment.shots for experiment in experiments),
                )
            )
        calibrations = [schedule.experiments[index] for index in schedule.calibrations().values()]
        return cls(
            pubs=tuple(parts),
            calibration_circuits=sum(int(one.twirls.sum()) for one in calibrations),
            calibration_shots=sum(one.shots for one in calibrations),
            learning_circuits=learning.circuits,
            learning_shots=learning.shots,
            provisional=provisional,
            max_shots=limit,
        )

    @property
    def shots(self) -> int:
        """All shots: those of the pubs, of readout calibration and of learning."""
        return sum(pub.shots for pub in self) + self.calibration_shots + self.learning_shots

    @property
    def circuits(self) -> int:
        """All circuits, counted in the same way."""
        own = sum(pub.circuits for pub in self)
        return own + self.calibration_circuits + self.learning_circuits

    def __len__(self) -> int:
        return len(self.pubs)

    def __iter__(self) -> Iterator[PubPlan]:
        return iter(self.pubs)

    def __getitem__(self, index: int) -> PubPlan:
        return self.pubs[index]

    def __repr__(self) -> str:
        names = "pub values method engine precision bases circuits shots overhead bias"
        rows = [names.split()]
        for index, pub in enumerate(self):
            precision = "-" if pub.precision is None else f"{pub.precision:.3g}"
            rows.append(
                [
                    *(str(index), _count(pub.methods.size)),
                    *(_names(pub.methods), _names(pub.engines), precision),
                    *(_count(pub.bases), _count(pub.circuits), _count(pub.shots)),
                    *(_span(pub.overheads, ".3g"), _span(pub.bias_estimates, ".2g")),
                ]
            )
        for name, circuits, shots in [
            ("readout calibration", self.calibration_circuits, self.calibration_shots),
            ("noise learning", self.learning_circuits, self.learning_shots),
            ("total", self.circuits, self.shots),
        ]:
            if shots or name == "total":
                rows.append([name, *[""] * 5, _count(circuits), _count(shots), "", ""])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        if self.provisional:
            lines.append("Provisional: calibration data stands in for layers not yet learned.")
        if self.shots > self.max_shots:
            lines.append(excess_message(self))
        return "\n".join(lines)


def make_plan(
    pubs: Sequence[Pub],
    model: LayeredNoiseModel,
    options: SurrogateOptions,
    device: Device,
    source: NoiseSource,
    *,
    quiet: bool,
) -> Plan:
    """The cost of a run. Calibration data stands in for layers that are still to be learned."""
    cost = Cost(0, 0)
    if widths := missing_layers(pubs, model):
        if new := source.unclaimed(widths):
            cost = learning_cost(device.backend, new, learning_options(options))
        rough = calibrated_layers(device.backend.target, widths, quiet=quiet)
        model = LayeredNoiseModel([*model.layers, *rough])
    schedule = make_schedule(pubs, usable(model), device, options, quiet=quiet)
    return Plan.of(pubs, schedule, cost, bool(widths), options.max_shots)


def excess_message(plan: Plan, spent: int = 0) -> str:
    """Why a plan is refused, and what is within reach. `spent` of its shots are already taken."""
    message = f"This run needs {_count(plan.shots)} shots"
    if plan.learning_shots:
        already = "were spent on" if spent else "are for"
        message += f", of which {_count(plan.learning_shots)} {already} learning the noise"
    message += f". That is more than max_shots={plan.max_shots:,}. "
    left = plan.max_shots - plan.learning_shots
    if left <= 0:
        return message + (
            "Raise max_shots, give a noise model, or lower the options under "
            "resilience.layer_noise_learning."
        )
    factor = (plan.shots - plan.learning_shots) / left
    precisions = [pub.precision for pub in plan if pub.precision is not None and pub.shots]
    if not precisions:
        return message + f"Raise max_shots, or divide default_shots by {_round_up(factor):g}."
    # Rounding to whole twirls takes a few per cent more.
    reach = _round_up(1.05 * min(precisions) * math.sqrt(factor))
    return message + (
        f"A precision of about {reach:g} is within reach, in place of {min(precisions):.3g}. Ask "
        "for that, or raise max_shots."
    )


def _round_up(number: float) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(number)) - 1)
    return math.ceil(number / unit) * unit


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"{number:.2e}"


def _names(names: np.ndarray) -> str:
    return "+".join(sorted({part for name in names.flat for part in name.split("+")})) or "-"


def _span(numbers: np.ndarray, form: str) -> str:
    if not numbers.size:
        return "-"
    return " to ".join(dict.fromkeys(format(end, form) for end in (numbers.min(), numbers.max())))
