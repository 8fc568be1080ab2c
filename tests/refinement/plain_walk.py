"""The plain twin of the compiled walk: strings are dicts from qubit to code.

It takes its random numbers in the kernel's order, so the same seed gives the same paths.
"""

import numpy as np

SWARM, DISCOUNT, Z = 32, 0.5, 3


def resample(odds, count, rng):
    marks = (rng.random() + np.arange(count)) / count
    return np.searchsorted(np.cumsum(odds) / np.sum(odds), marks)


def before_layer(string, layer):
    before = {}
    for qubit in string:
        if qubit not in layer.pairs:
            before[qubit] = string[qubit]
        elif qubit not in before:
            gate = np.argwhere(layer.pairs == qubit)[0, 0]
            a, b = layer.pairs[gate]
            (image,) = np.flatnonzero(
                layer.matrices[gate, string.get(a, 0) + 4 * string.get(b, 0)].round()
            )
            codes = {a: image % 4, b: image // 4}
            before |= {one: codes[one] for one in (qubit, a + b - qubit)}
    return {qubit: code for qubit, code in before.items() if code}


def walk(circuit, codes, rng):
    """One path from the string `codes`, as its set of (slot, qubit, turn)."""
    last, chances = len(circuit.order), circuit.rotations[circuit.singles] ** 2

    def before_slot(string, slot):
        return {
            qubit: np.searchsorted(np.cumsum(chances[slot, qubit, code]), rng.random())
            for qubit, code in string.items()
        }

    def turns(before, after, slot):
        return {(slot, q, before[q] ^ (Z if slot == last else after[q])) for q in after}

    strings = [{qubit: code for qubit, code in enumerate(codes) if code}] * SWARM
    paths, odds = [set()] * SWARM, np.ones(SWARM)
    for slot in range(last, 0, -1):
        parents = resample(odds, SWARM, rng)
        turned = [before_slot(string, slot) for string in strings]
        paths = [paths[one] | turns(turned[one], strings[one], slot) for one in parents]
        layer = circuit.layers[circuit.order[slot - 1]]
        strings = [before_layer(turned[one], layer) for one in parents]
        gained = [
            len(string) - len(turned[one]) for string, one in zip(strings, parents, strict=True)
        ]
        odds = DISCOUNT ** np.array(gained)

    values = [
        np.prod([(0.1 + chances[0, qubit, code, Z]) / DISCOUNT for qubit, code in string.items()])
        for string in strings
    ]
    (chosen,) = resample(odds * values, 1, rng)
    return paths[chosen] | turns(dict.fromkeys(strings[chosen], Z), strings[chosen], 0)
