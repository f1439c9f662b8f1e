"""Solvers, staged estimators and their derivatives. No particular model is known here."""
