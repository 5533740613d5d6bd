"""NUTS for any log density. Nothing here knows any astronomy."""
