"""The real `nifpga` package, over a stand-in for NI's driver library. No hardware is involved."""

import asyncio
import functools
import threading

import numpy as np
import pytest

from orchestrator.plants.rig.opening import open_rig
from orchestrator.plants.rig.receive.alignment import Aligner
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from plant_models.errors import InputError, RunError
from tests.orchestrator.plants.rig.rigs import assert_samples, read_all, sample, scenario_of

nifpga = pytest.importorskip("nifpga")

NAN = float("nan")
FRAME = "frame=counter,v_arm_upper,i_arm_upper,gate_upper_*,v_arm_lower,i_arm_lower,gate_lower_*"
FIXED = "<Signed>true</Signed><WordLength>24</WordLength><IntegerWordLength>20</IntegerWordLength>"
REGISTERS = [("Full", "Boolean", "true"), ("command", "U32", "false"), ("index", "SGL", "false")]


def bitfile(runs_when_loaded):
    registers = "".join(
        f"<Register><Name>{name}</Name><Offset>{place}</Offset><Indicator>{indicator}</Indicator>"
        "<AccessMayTimeout>false</AccessMayTimeout><Internal>false</Internal>"
        f"<Datatype><{kind}><Name/></{kind}></Datatype></Register>"
        for place, (name, kind, indicator) in enumerate(REGISTERS)
    )
    registers += "".join(
        f"<Register><Name>{name}</Name><Offset>{place}</Offset><Indicator>false</Indicator>"
        "<AccessMayTimeout>false</AccessMayTimeout><Internal>false</Internal><Datatype><FXP><Name/>"
        f"<Signed>{signed}</Signed><WordLength>16</WordLength><IntegerWordLength>1"
        "</IntegerWordLength></FXP></Datatype></Register>"
        for place, name, signed in [(8, "offset_upper_2", "true"), (9, "offset_upper_1", "false")]
    )
    return f"""<Bitfile><SignatureRegister>AB</SignatureRegister>
    <VI><RegisterList>{registers}</RegisterList></VI>
    <Project><AutoRunWhenDownloaded>{runs_when_loaded}</AutoRunWhenDownloaded>
    <CompilationResultsTree><CompilationResults><NiFpga><BaseAddressOnDevice>0</BaseAddressOnDevice>
    <DmaChannelAllocationList><Channel name="Samples"><Number>0</Number><DataType>
    <SubType>FXP</SubType>{FIXED}<IncludeOverflowStatus>true</IncludeOverflowStatus>
    </DataType></Channel></DmaChannelAllocationList>
    </NiFpga></CompilationResults></CompilationResultsTree></Project></Bitfile>"""


class Driver:
    """The C functions that `nifpga` calls, by their names there."""

    def __init__(self):
        self.calls, self.elements, self.lock = [], [], threading.Lock()
        self.state, self.full, self.failure = nifpga.FpgaViState.Running, False, None

    def __getitem__(self, name):
        return functools.partial(self.call, name)

    __getattr__ = __getitem__

    def call(self, name, *arguments):
        if name == "GetFpgaViState":
            arguments[1].value = self.state.value
        elif name == "ReadBool":
            arguments[2].value = self.full
        elif name == "ReadFifoU64":
            self.read_fifo(*arguments)
        else:
            if name == "StopFifo":  # NI's driver empties the FIFO, on the host and on the FPGA
                self.elements = []
            self.calls.append((name, *arguments[1:]))

    def read_fifo(self, _session, _fifo, buffer, count, _timeout_ms, remaining):
        with self.lock:
            if self.failure or count > len(self.elements):
                raise (self.failure or nifpga.FifoTimeoutError)("ReadFifoU64", [], [])
            buffer[:], self.elements = self.elements[:count], self.elements[count:]
            remaining.value = len(self.elements)

    def write(self, elements):
        with self.lock:
            self.elements += elements

    def names(self):
        return [call[0] for call in self.calls]


def elements(numbers):
    """Signed fixed point with 4 fraction bits, and the counter in place of time."""
    return [round(value * 16) % 2**24 for k in numbers for value in (k, *sample(k)[1:])]


@pytest.fixture
def driver(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my rig+.lvbitx").write_text(bitfile("false"))
    (tmp_path / "eager.lvbitx").write_text(bitfile("true"))
    (tmp_path / "other.lvbitx").write_text("<Bitfile/>")
    stand_in = Driver()
    monkeypatch.setattr(nifpga.session, "_NiFpga", lambda: stand_in)
    return stand_in


def rio(query="", samples=30, allow_commands=False):
    url = f"rio://sbrio/RIO0?bitfile=my%20rig+.lvbitx&{FRAME}&{query}"
    return open_rig(url, scenario_of(samples), allow_commands=allow_commands)


async def test_fixed_point_frames_are_read_and_the_fpga_is_left_alone(driver):
    async with rio() as plant:
        data = elements(range(31))
        driver.write(data[:100])
        first = await plant.read(3)
        driver.write(data[100:])
        assert_samples(await read_all(plant, blocks=[first]), range(30))
    assert driver.names() == ["Open", "ConfigureFifo2", "StopFifo", "StartFifo", "Close"]
    assert driver.calls[0][2:4] == (b"rio://sbrio/RIO0", nifpga.OPEN_ATTRIBUTE_NO_RUN)
    assert driver.calls[-1][1] == nifpga.CLOSE_ATTRIBUTE_NO_RESET_IF_LAST_SESSION


async def test_what_waited_in_the_fifo_before_the_run_is_not_read(driver):
    driver.write(elements(range(48)))
    async with rio() as plant:
        driver.write(elements(range(5000, 5031)))
        assert_samples(await read_all(plant), range(5000, 5030))


async def until_written(driver, kind, count):
    async with asyncio.timeout(60):
        while len(values := [call[2] for call in driver.calls if call[0] == kind]) < count:
            await asyncio.sleep(0.01)
    return values[:count]


async def test_a_held_command_has_a_heartbeat(driver):
    async with rio("commands=command,index", allow_commands=True) as plant:
        plant.set_inputs({"index": 0.85})
        assert await until_written(driver, "WriteU32", 5) == [1, 2, 3, 4, 5]
    assert plant.report().warnings == []


async def test_a_fixed_point_control_must_hold_its_commands_range(driver):
    async with rio("commands=command,offset_upper_2", allow_commands=True):
        pass
    with pytest.raises(InputError, match=r"fixed point of offset_upper_1 makes 0 of -0\.1"):
        async with rio("commands=command,offset_upper_1", allow_commands=True):
            pass


async def test_commands_with_no_number_are_written_again_and_warned_of(driver):
    async with rio("commands=index", allow_commands=True) as plant:
        plant.set_inputs({"index": 0.85})
        assert await until_written(driver, "WriteSgl", 5) == [0.85] * 5
    assert "has no heartbeat" in plant.report().warnings[0]


@pytest.mark.parametrize(("clock", "start"), [("time", 11_000_000), ("counter", 2**24)])
def test_frames_are_still_found_by_an_old_float32_clock(clock, start):
    scenario = scenario_of(30, rig__frame=[clock, *FRAME.split(",")[1:]])
    layout, ticks = FrameLayout(scenario, scenario.rig, "rig"), start + np.arange(31)
    frames = np.array([sample(k) for k in range(31)], np.float32)
    frames[:, 0] = ticks / 10_000 if clock == "time" else ticks
    found = Aligner(layout, frames.dtype).frames(frames.ravel()[5:].astype(float), 2.0**24)
    np.testing.assert_array_equal(found, frames[1:30])


async def test_a_stopped_fpga_is_started_only_on_request(driver):
    driver.state = nifpga.FpgaViState.NotRunning
    with pytest.raises(RunError, match="not running"):
        async with rio():
            pass
    assert driver.names() == ["Open", "Close"]
    async with rio("start_fpga=true"):
        assert driver.names()[-2:] == ["StartFifo", "Run"]


async def test_frames_are_found_again_after_an_overflow(driver):
    driver.full = True
    async with rio("overflow_register=Full") as plant:
        driver.write(elements(range(11))[5:-8] + elements(range(20, 40))[3:])
        assert_samples(await read_all(plant), [*range(1, 10), *[NAN] * 11, *range(21, 31)])
        assert plant.report().counters["fifo_overflows"] == 1


async def test_a_spliced_frame_is_never_passed_on(driver):
    async with rio() as plant:
        # Frame 10's counter comes with the rest of frame 20.
        driver.write(elements(range(11))[:-20] + elements(range(20, 40))[1:])
        assert_samples(await read_all(plant), [*range(10), *[NAN] * 11, *range(21, 30)])


async def test_an_overflow_stops_a_run_whose_frames_cannot_be_found_again(driver):
    driver.full = True
    async with rio("overflow_register=Full&frame=spare,*_upper,gate_upper_*") as plant:
        with pytest.raises(RunError, match=r"overflowed \(Full is set\)"):
            await plant.read(1)


async def test_an_overflowed_number_is_missing(driver):
    data = elements(range(31))
    data[21 * 4 + 1] |= 1 << 24
    async with rio() as plant:
        driver.write(data)
        assert np.argwhere(np.isnan((await read_all(plant)).v_arm)).tolist() == [[4, 0]]
        assert plant.report().counters["fixed_point_overflows"] == 1


async def test_a_lost_connection_is_an_error_and_commands_end_safe(driver):
    async with rio("commands=command,index", allow_commands=True) as plant:
        plant.set_inputs({"index": 0.85})
        driver.failure = nifpga.RpcConnectionErrorError
        with pytest.raises(RunError, match=r"RpcConnectionError \(-63040\)"):
            await plant.read(1)
    writes = [("WriteSgl", 2, 0.85), ("WriteU32", 1, 1), ("WriteSgl", 2, 0.9), ("WriteU32", 1, 0)]
    assert driver.calls[4:6] + driver.calls[-3:-1] == writes


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("bitfile=absent.lvbitx", "No such file"),
        ("bitfile=other.lvbitx", "not a LabVIEW FPGA bitfile"),
        ("bitfile=eager.lvbitx", "could start the FPGA"),
        ("fifo=Data", "no FIFO 'Data'.*It has: Samples"),
        ("commands=index,level_adjustment", "no register 'level_adjustment'.*Full, command, index"),
    ],
)
async def test_a_mismatch_is_named_before_the_fpga_is_touched(driver, query, cause):
    with pytest.raises(InputError, match=cause):
        async with rio(query, allow_commands=True):
            pass
    assert driver.calls == []
