"""The few calls that we make into the system's libbpf (version 1), which comes with iproute2."""

import contextlib
import ctypes
import errno
import functools
import logging
import os
import struct
from collections.abc import Callable, Iterator, Mapping
from ctypes import c_char_p, c_int, c_size_t, c_uint32, c_uint64, c_void_p

_TC_INGRESS = 1
_TC_REPLACE = 1
_NOEXIST = 1
_ETHERNET_HEADER = bytes(14)
# Fixed, so that a new frmd replaces the filter of one that was killed.
_TC_HANDLE = 0xF4
_TC_PRIORITY = 244

_SIGNATURES = {
    "bpf_object__open_mem": (c_void_p, c_char_p, c_size_t, c_void_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_object__find_map_fd_by_name": (c_int, c_void_p, c_char_p),
    "bpf_object__find_program_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__find_map_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_map__set_initial_value": (c_int, c_void_p, c_char_p, c_size_t),
    "bpf_program__fd": (c_int, c_void_p),
    "bpf_prog_test_run_opts": (c_int, c_int, c_void_p),
    "bpf_map_lookup_elem": (c_int, c_int, c_char_p, c_void_p),
    "bpf_map_update_elem": (c_int, c_int, c_char_p, c_char_p, c_uint64),
    "bpf_map_get_next_key": (c_int, c_int, c_char_p, c_void_p),
    "bpf_map_delete_elem": (c_int, c_int, c_char_p),
    "bpf_tc_hook_create": (c_int, c_void_p),
    "bpf_tc_attach": (c_int, c_void_p, c_void_p),
    "bpf_tc_detach": (c_int, c_void_p, c_void_p),
    "libbpf_num_possible_cpus": (c_int,),
    "libbpf_set_print": (c_void_p, c_void_p),
}

log = logging.getLogger(__name__)


class _TcHook(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("ifindex", c_int),
        ("attach_point", c_int),
        ("parent", c_uint32),
    )


class _TcOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("prog_fd", c_int),
        ("flags", c_uint32),
        ("prog_id", c_uint32),
        ("handle", c_uint32),
        ("priority", c_uint32),
    )


class _RunOptions(ctypes.Structure):
    _fields_ = (
        ("size", c_size_t),
        ("data_in", c_char_p),
        ("data_out", c_void_p),
        ("data_size_in", c_uint32),
        ("data_size_out", c_uint32),
        ("ctx_in", c_void_p),
        ("ctx_out", c_void_p),
        ("ctx_size_in", c_uint32),
        ("ctx_size_out", c_uint32),
        ("retval", c_uint32),
    )


@functools.cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libbpf.so.1", use_errno=True)
    except OSError:
        raise OSError(errno.ENOENT, "libbpf.so.1 is not installed") from None
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    if not log.isEnabledFor(logging.DEBUG):  # it prints to stderr, the verifier's log included
        library.libbpf_set_print(None)
    return library


def _check(result: int, doing: str) -> int:
    if result < 0:
        raise OSError(-result, f"{doing}: {os.strerror(-result)}")
    return result


class Map:
    def __init__(self, name: str, fd: int) -> None:
        self._name = name
        self._fd = fd

    def get(self, key: bytes, size: int) -> bytes | None:
        value = ctypes.create_string_buffer(size)
        return None if _library().bpf_map_lookup_elem(self._fd, key, value) else value.raw

    def get_per_cpu(self, key: bytes, layout: struct.Struct) -> Iterator[tuple[int, ...]]:
        cpus = _check(_library().libbpf_num_possible_cpus(), "counting CPUs")
        return layout.iter_unpack(self.get(key, cpus * layout.size) or b"")

    def put(self, key: bytes, value: bytes) -> None:
        _check(_library().bpf_map_update_elem(self._fd, key, value, 0), f"writing {self._name}")

    def put_if_absent(self, key: bytes, value: bytes) -> None:
        if (
            result := _library().bpf_map_update_elem(self._fd, key, value, _NOEXIST)
        ) != -errno.EEXIST:
            _check(result, f"writing {self._name}")

    def take_keys(self, size: int) -> list[bytes]:
        """Empty a map that only the program adds to."""
        keys: list[bytes] = []
        key = ctypes.create_string_buffer(size)
        while not _library().bpf_map_get_next_key(self._fd, keys[-1] if keys else None, key):
            keys.append(key.raw)
        for each in keys:
            self.discard(each)
        return keys

    def discard(self, key: bytes) -> None:
        _library().bpf_map_delete_elem(self._fd, key)


class Program:
    """An object file, loaded into the kernel. Every failure is an OSError."""

    def __init__(self, image: bytes, name: str, constants: Mapping[str, bytes]) -> None:
        """`constants` are the contents of read-only sections."""
        library = _library()
        self._object = library.bpf_object__open_mem(image, len(image), None)
        if not self._object:
            _check(-ctypes.get_errno(), "reading the eBPF object")
        try:
            for section, value in constants.items():
                table = library.bpf_object__find_map_by_name(self._object, section.encode())
                done = table and library.bpf_map__set_initial_value(table, value, len(value))
                _check(-errno.ENOENT if done is None else done, f"setting {section}")
            _check(library.bpf_object__load(self._object), "loading the eBPF program")
        except OSError:
            self.close()
            raise
        self._fd = self._find(name)

    def function(self, name: str) -> Callable[[bytes], int]:
        """Another tc program of the object, to run on a frame's payload. A failed run gives 0."""
        fd = self._find(name)

        def run(payload: bytes) -> int:
            frame = _ETHERNET_HEADER + payload
            options = _RunOptions(ctypes.sizeof(_RunOptions), frame, None, len(frame))
            _library().bpf_prog_test_run_opts(fd, ctypes.byref(options))
            return int(options.retval)

        return run

    def map(self, name: str) -> Map:
        fd = _library().bpf_object__find_map_fd_by_name(self._object, name.encode())
        return Map(name, _check(fd, f"finding the map {name}"))

    def attach(self, ifindex: int) -> None:
        hook = _hook(ifindex)
        result = _library().bpf_tc_hook_create(hook)
        if result != -errno.EEXIST:
            _check(result, "adding the clsact qdisc")
        _check(_library().bpf_tc_attach(hook, _options(self._fd, _TC_REPLACE)), "adding the filter")

    def close(self) -> None:
        _library().bpf_object__close(self._object)

    def _find(self, name: str) -> int:
        program = _library().bpf_object__find_program_by_name(self._object, name.encode())
        return _check(_library().bpf_program__fd(program), f"finding the program {name}")


def detach(ifindex: int) -> None:
    """Remove our filter, if there is one. The qdisc stays: others may be using it."""
    with contextlib.suppress(OSError):
        _library().bpf_tc_detach(_hook(ifindex), _options())


def _hook(ifindex: int) -> object:
    return ctypes.byref(_TcHook(ctypes.sizeof(_TcHook), ifindex, _TC_INGRESS, 0))


def _options(prog_fd: int = 0, flags: int = 0) -> object:
    size = ctypes.sizeof(_TcOptions)
    return ctypes.byref(_TcOptions(size, prog_fd, flags, 0, _TC_HANDLE, _TC_PRIORITY))
