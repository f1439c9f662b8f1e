"""What a summary says of a penalty or a loss."""

import numpy as np

from mgarch_jax.estimation.criterion import criterion_of
from mgarch_jax.fitted.record import Record
from mgarch_jax.fitted.saving.criteria import strengths


def criterion_facts(record: Record) -> list[tuple[str, str]]:
    if (criterion := criterion_of(record.fixed)) is None:
        return []
    parts = []
    for kind, leaves in strengths(record.plan, record.fixed).items():
        names = dict.fromkeys(str(path[-1]) for path, leaf in leaves.items() if leaf.any())
        sizes = np.unique(np.concatenate([leaf[leaf > 0] for leaf in leaves.values()]))
        size = f"{sizes[0]:.4g}" + f" to {sizes[-1]:.4g}" * (len(sizes) > 1) if names else "0"
        parts.append(f"{kind} of {size}" + f" on {', '.join(names)}" * bool(names))
    parts += ["your own"] * ("penalty" in criterion.functions)
    facts = [("Penalty", "; ".join(parts))] * bool(parts)
    stage = ", in the last stage" * (len(record.plan.blocks) > 1)
    return facts + [("Loss", f"your own{stage}")] * ("loss" in criterion.functions)


def criterion_notes(record: Record) -> list[str]:
    named, criterion = dict(criterion_facts(record)), criterion_of(record.fixed)
    notes = []
    if "Penalty" in named:
        notes.append(
            "The log-likelihood leaves out the penalty. Standard errors are those of the penalised "
            "estimate about its own mean. They ignore its bias and the choice of the strength, so "
            "intervals and p-values are not valid for the true parameters."
        )
    if criterion and criterion.lasso is not None:
        notes.append("Entries that the lasso set to zero count as fixed, and as known to be zero.")
    if "Loss" in named:
        notes.append(
            "The estimate minimises your loss, and standard errors are about the values that "
            "minimise its mean. The log-likelihood is not at its maximum."
        )
    if named and len(record.landscape.peaks) > 1:
        notes.append("Optima are ranked by that objective, in the place of the log-likelihood.")
    return notes
