"""Tests and standard errors that follow from a fit."""
