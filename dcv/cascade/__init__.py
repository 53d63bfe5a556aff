"""The cascade that guards the constraints of a static case: its design, tuning and behaviour."""
