"""Open whatever was saved, by the `kind` in its manifest."""

import os
from typing import Any

from mgarch_jax.fitted.fit import Fit
from mgarch_jax.fitted.saving import archive
from mgarch_jax.studies.batches import archive as batches
from mgarch_jax.studies.batches.fits import Fits

_READERS: dict[str, archive.Reader[Any]] = {
    archive.KIND: lambda *given: Fit(archive.read_record(*given)),
    batches.KIND: lambda *given: Fits(batches.read(*given)),
}


def load(path: str | os.PathLike[str], model: Any = None) -> Fit | Fits:
    """A saved `Fit` or `Fits`. One that holds your own class or function needs its `model` again.

    Where the members of a batch have several models, give a list of them all.
    """
    return archive.unpack(path, model, _READERS)
