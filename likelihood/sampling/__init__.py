"""The No-U-Turn Sampler (NUTS) for any log density, independent of the astronomy."""
