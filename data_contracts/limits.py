"""Sizes past which input is refused. Each lies well above real use."""

MIB = 1 << 20

FLEET_FILE_BYTES = 8 * MIB
FLEET_FILE_VALUES = 2_000_000
FLEET_FILE_DEPTH = 30

COLUMNS = 20_000
LINE_BYTES = 1 * MIB
# A table with a row for each channel is turned in memory.
TRANSPOSED_BYTES = 32 * MIB
# So many mapped values of a long table that is sorted by signal are joined in memory.
HELD_VALUES = 8_000_000
ZIP_MEMBERS = 10_000
ZIP_DEPTH = 2
# A compressed file may expand this many times, once it is past the allowance.
EXPANSION_RATIO = 200
EXPANSION_ALLOWANCE_BYTES = 64 * MIB

# A COMTRADE .cfg, or the fragments of C37.118 CFG-3 frames.
CONFIGURATION_BYTES = 8 * MIB
CONFIGURATION_FRAGMENTS = 1000
STREAMS = 1000
PACKET_BYTES = 16 * MIB
# A capture may hold any number of flows; this many are followed at one time.
OPEN_FLOWS = 1000
# A TCP segment further than this from the one before starts the connection anew.
TCP_REORDERING_BYTES = 1 * MIB
# Fragments of one IP datagram, and datagrams that wait for a fragment.
IP_FRAGMENTS = 256

# From this rate on, a recording is treated as a PMU's. Below it, it is a slow log.
FAST_RATE_HZ = 10
# Waveforms have at least this many samples a second, and last this long.
WAVEFORM_RATE_HZ = 400
SHORTEST_WAVEFORM_S = 3
# A slow log has a row at least this often.
LONGEST_STEP_S = 120
# How long a slow log's value may stand for the time after it, or stay the same and be believed.
LONGEST_HOLD_S = 1800
