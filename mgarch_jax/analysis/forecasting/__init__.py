"""Expected covariances: by formula, by quadrature or from paths."""
