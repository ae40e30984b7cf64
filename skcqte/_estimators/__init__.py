"""scikit-learn's interface to steps 4 to 7. These classes store and label.

`base` has what the models `lag`, `temporal` and `spatiotemporal` share, and `vcdp` and
`coefficients` what the last two do. `effect_test`, `sweep` and `scorecard` are
`wrappers` around them, which reach the core through `fitting`, and `probe` a pipeline
on the way.
"""
