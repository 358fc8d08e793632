"""Numba's cache of compiled kernels, made safe against damaged files and failed writes."""

import hashlib
import logging
import pickle
from collections.abc import Callable
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


class KernelCache(FunctionCache):  # type: ignore[misc]
    """What cannot be loaded is compiled again, and what cannot be saved stays in memory."""

    _has_warned = False

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling damaged bytes can raise anything
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            if not KernelCache._has_warned:
                KernelCache._has_warned = True
                logging.getLogger("gaussbp").warning(
                    "gaussbp cannot save its kernels in %s (%s), so the next run will compile "
                    "them again. NUMBA_CACHE_DIR chooses another folder.",
                    self.cache_path,
                    getattr(error, "strerror", None) or error,
                )


class _CheckedFiles:
    """Stores machine code with its key and a checksum, as damaged code would crash the process.

    The key matters too: after a failed write, the index may name another signature's file.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def load(self, key: Any) -> Any:
        if (entry := self._files.load(key)) is None:
            return None
        own_key, checksum, code = entry
        is_sound = own_key == key and checksum == hashlib.sha256(code).digest()
        return pickle.loads(code) if is_sound else None

    def save(self, key: Any, data: Any) -> None:
        code = dumps(data)
        entry = key, hashlib.sha256(code).digest(), code
        try:
            self._files.save(key, entry)
        except Exception:  # saving reads the index first, and that may be what is damaged
            self.flush()
            self._files.save(key, entry)
