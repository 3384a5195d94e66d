"""Keeping the planners' linear algebra on one thread."""

import functools
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController

_libraries = functools.cache(ThreadpoolController)


def one_thread() -> AbstractContextManager:
    """On matrices this small more threads gain nothing, and on a busy machine they are far slower."""
    return _libraries().limit(limits=1, user_api="blas")
