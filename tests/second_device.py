"""A second torch device that computes on the CPU, so that code meant for a GPU can be tested.

Like a GPU it refuses operands from both devices, and ``.numpy()``. It counts what would cross the
bus, and the operations whose result's shape depends on the data, for which the host must wait too.
"""

from collections import Counter
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "standin"
aten = torch.ops.aten
_INDEXING = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default)
_WAITING = (aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten._unique2, aten.equal)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        own = cls._make_wrapper_subclass(
            cls,
            held.shape,
            strides=held.stride(),
            storage_offset=held.storage_offset(),
            dtype=held.dtype,
            device=torch.device(NAME, 0),
        )
        own.held = held
        return own

    def __repr__(self):
        return f"Remote({self.held!r})"

    def numpy(self, **_):
        raise TypeError(f"can't convert a {NAME} tensor to numpy; use Tensor.cpu() first")

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {}, Counter())


def _run(func, args, kwargs, counts):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    remote = [each for each in tensors if isinstance(each, Remote)]
    local = [each for each in tensors if not isinstance(each, Remote) and each.ndim]
    target = kwargs.get("device")
    stays = bool(remote) if target is None else torch.device(target).type == NAME
    if not remote and not stays:
        return func(*args, **kwargs)
    func = aten._conj_physical.default if func is aten._conj.default else func
    if func is aten.copy_.default:
        stays = isinstance(args[0], Remote)
        counts["uploads" if stays else "reads"] += len(remote) == 1
    elif func.overloadpacket in (aten._to_copy, aten.to):
        counts["uploads" if stays else "reads"] += stays != bool(remote)
    elif func in _INDEXING and isinstance(args[0], Remote):
        counts["uploads"] += len(local)
        counts["reads"] += any(each.dtype == torch.bool for each in remote[1:])
    elif remote and local:
        raise RuntimeError(f"{func}: expected all tensors on one device, found {NAME} and cpu")
    counts["reads"] += func.overloadpacket in _WAITING
    counts["operations"] += not func.is_view

    wrappers = {id(each.held): each for each in remote}
    args, kwargs = tree_map(lambda x: x.held if isinstance(x, Remote) else x, (args, kwargs))
    result = func(*args, **(kwargs if target is None else kwargs | {"device": "cpu"}))

    def wrap(value):
        if not isinstance(value, torch.Tensor):
            return value
        if func._schema.is_mutable and id(value) in wrappers:
            return wrappers[id(value)]
        # A view of a normal tensor must be one too, even in inference mode.
        with torch.inference_mode(value.is_inference()):
            return Remote(value)

    return tree_map(wrap, result) if stays else result


class _Dispatch(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self._counts = counts

    @classmethod
    def _should_skip_dynamo(cls):
        """Saves the seconds that importing it takes."""
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if torch.is_inference_mode_enabled():
            # Autograd would have split composite operations, such as ``to``, into plain ones.
            with self:
                if (result := func.decompose(*args, **(kwargs or {}))) is not NotImplemented:
                    return result
        return _run(func, args, kwargs or {}, self._counts)


class _Constructors(TorchFunctionMode):
    """These bypass the dispatcher, so they are made on the CPU and moved."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            like, func, args = args[0], torch.tensor, args[1:]
            kwargs = {"dtype": like.dtype, "device": like.device} | kwargs
        if func in (torch.tensor, torch.as_tensor) and NAME in str(kwargs.get("device")):
            if isinstance(args[0], Remote):
                return args[0].to(kwargs.get("dtype") or args[0].dtype)
            return func(*args, **kwargs | {"device": "cpu"}).to(kwargs["device"])
        return func(*args, **kwargs)


_register = cache(lambda: _setup_privateuseone_for_python_backend(NAME))


@contextmanager
def second_device():
    """Gives ``device``, and ``counts`` of ``uploads``, blocking ``reads`` and ``operations``."""
    _register()
    counts = Counter()
    with _Constructors(), _Dispatch(counts), torch.autograd.set_multithreading_enabled(False):
        yield SimpleNamespace(device=torch.device(NAME, 0), counts=counts)
