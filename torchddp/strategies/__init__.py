"""The ways in which `Auto` solves. `ordered.py` has their list, and `base.py` what each must offer."""
