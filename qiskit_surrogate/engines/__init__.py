"""The engines, which carry Pauli operators through a noisy circuit: arrays in, arrays out."""
