"""The paper's model. Past `model` and `review`, it is functions of arrays.

`estimation` fits every cell and applies the `smoothing`, with `spillover` for schedules
that tie a region to its neighbours. `effects` multiplies the coefficients by how far a
launch moves their terms. In `fit` the paper's `dynamics` say how far that is, and in
`schedule` the states' response to the arms does. `replicates` makes the days of the
bootstrap. `support` and `checks` measure what the findings need.
"""
