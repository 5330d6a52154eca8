"""Controls the emulator's load current over UDP, with nothing but the standard library.

    python controller.py 12000
    mmc-hil emulate scenario.toml udp://127.0.0.1:12000 --lock-step

The law is that of ../converter_controller.py. The frames are those of scenario.toml.
"""

import math
import socket
import struct
import sys

SAMPLE_HZ, OUTPUT_HZ, DC_LINK_V = 10_000.0, 50.0, 9600.0
PEAK_A, GAIN_OHM, RATE = 200.0, 4.0, 400.0
SAMPLE = struct.Struct("<9d")  # time, i_arm_upper, i_arm_lower, and six that are not used here
COMMAND = struct.Struct("<3d")  # its number, reference_upper, reference_lower
LAST_NUMBER = 2**24 - 1


def control(link: socket.socket) -> None:
    known_rig = None
    while True:
        try:
            frame, rig = link.recvfrom(65_536)
        except ConnectionResetError:  # Windows says so when the emulator has ended
            continue
        if not frame or len(frame) % SAMPLE.size:
            continue
        if rig != known_rig:  # a new emulator has a new port
            known_rig, sine_v, cosine_v, last_sample, command = rig, 0.0, 0.0, 0, b""
        time_s, upper_a, lower_a, *_ = SAMPLE.unpack(frame[-SAMPLE.size :])
        sample = round(time_s * SAMPLE_HZ)
        # A frame that comes again gets the same answer again, and does not step the law.
        if sample > last_sample:
            period_s, last_sample = len(frame) // SAMPLE.size / SAMPLE_HZ, sample
            angle = math.tau * OUTPUT_HZ * time_s
            sine, cosine = math.sin(angle), math.cos(angle)
            error_v = GAIN_OHM * (PEAK_A * sine - (upper_a - lower_a))
            sine_v += RATE * period_s * error_v * sine
            cosine_v += RATE * period_s * error_v * cosine
            output_v = error_v + sine_v * sine + cosine_v * cosine
            swing = min(max(output_v / DC_LINK_V, -0.5), 0.5)
            command = COMMAND.pack(sample % LAST_NUMBER + 1, 0.5 - swing, 0.5 + swing)
        link.sendto(command, rig)


if __name__ == "__main__":
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", int(sys.argv[1])))
        print("ready", flush=True)
        control(udp)
