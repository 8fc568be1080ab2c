"""A layered circuit and its noise, bound into the plain arrays that engines and devices take."""
