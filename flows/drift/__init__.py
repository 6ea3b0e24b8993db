"""The drift stage: alerts, baselines, and telling people about them."""
