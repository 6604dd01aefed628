"""SNP reports through the ioctl of /dev/sev-guest, which a device plugin can give an unprivileged pod."""

import ctypes
import errno
import fcntl
import struct
import time
from pathlib import Path

from gdpruler.attestation.checks import Refused
from gdpruler.attestation.evidence import Evidence
from gdpruler.attestation.providers.base import Provider, snp_evidence

GET_REPORT = 0xC0205300
GET_EXTENDED_REPORT = 0xC0205302
ARGUMENT = struct.Struct("<B7xQQQ")  # version, request, response, error
REQUEST = struct.Struct("<64sI28xQI4x")  # report data, VMPL, certificate buffer and its length
RESPONSE = struct.Struct("<II24x")  # status, report size
RESPONSE_BYTES = 4000
SHORT_BUFFER, BUSY = 1, 2  # the upper half of the error
# The most that the driver takes, so a table that does not fit cannot be had at all.
TABLE_BYTES = 16 << 10
# Python hands a shorter argument over as a copy, and loses its error field when the call fails.
IN_PLACE_BYTES = 2048
ATTEMPTS = 5


class SevGuestProvider(Provider):
    def __init__(self, device: Path, vmpl: int = 0, *, pause: float = 2.0) -> None:
        super().__init__(device)
        self._device = device
        self._vmpl = vmpl
        self._pause = pause

    def _collect(self, report_data: bytes) -> Evidence:
        command = GET_EXTENDED_REPORT
        with self._device.open("r+b", buffering=0) as device:
            for _ in range(ATTEMPTS):
                table = ctypes.create_string_buffer(TABLE_BYTES)
                response = ctypes.create_string_buffer(RESPONSE_BYTES)
                packed = REQUEST.pack(report_data, self._vmpl, ctypes.addressof(table), TABLE_BYTES)
                request = ctypes.create_string_buffer(packed, len(packed))
                argument = bytearray(IN_PLACE_BYTES)
                ARGUMENT.pack_into(argument, 0, 1, ctypes.addressof(request), ctypes.addressof(response), 0)
                try:
                    fcntl.ioctl(device, command, argument)
                except OSError as error:
                    host_error = ARGUMENT.unpack_from(argument)[3] >> 32
                    if host_error == SHORT_BUFFER and command == GET_EXTENDED_REPORT:
                        command = GET_REPORT
                    elif host_error == BUSY or error.errno in (errno.EAGAIN, errno.ETIMEDOUT):
                        time.sleep(self._pause)
                    else:
                        raise
                else:
                    return snp_evidence(_report_in(response.raw), report_data, table.raw)
        raise Refused("device", "a report from the host", f"it busy {ATTEMPTS} times")


def _report_in(response: bytes) -> bytes:
    status, size = RESPONSE.unpack_from(response)
    if status:
        raise Refused(
            "device", "status 0 from the firmware", f"{status:#x} (0x16 means a VMPL below the guest's)"
        )
    return response[RESPONSE.size : RESPONSE.size + size]
