"""The sandwich, and the derivative of an estimate. Both rest on the stacked scores."""
