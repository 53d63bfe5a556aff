"""Optimal operation of one scenario: transcription, solving, multi-start and verification."""
