"""The stages of a month's settlement: what each uses, computes and checks."""
