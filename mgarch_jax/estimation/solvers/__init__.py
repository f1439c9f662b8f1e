"""Local minimisers in a box, behind the one interface in `interface`.

| Here | In Nocedal and Wright, *Numerical Optimization* |
|---|---|
| `quasi_newton` | damped BFGS, restarted each round from the outer product of scores (BHHH) |
| `problem.newton_step` | an active-set step on the quadratic model, with a fraction-to-bound rule |
| a `radius` | a trust region's, measured in predicted decrease; backtracking shrinks it |
| `problem.score_statistic` | the Newton decrement; at a kink, that of a bundle of gradients |
| `problem.Kinks` | orthant-wise steps, for a lasso |
| `rescaling` | a change of variables, to the logarithm of the distance from a bound |
| `first_order` | any optax optimiser, under the same test |

`objectives` gives them the loss and its derivatives, and `lanes` runs many side by side.
"""
