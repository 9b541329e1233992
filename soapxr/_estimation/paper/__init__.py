"""The estimator of Nie, Yang, Wang and Cao (2022): see docs/methods/least-squares.md.

`sums` solves for the scores and adds up the normal equations, `qcqp` updates a component, and
`alternating` takes those in turns. `selection` adds components one at a time, and has the paper's
cross-validation and AIC. `estimator` offers all that to the stages of a fit.
"""
