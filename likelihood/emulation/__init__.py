"""The detection probability under a user's selection rule, estimated from simulations and emulated for the sampler."""
