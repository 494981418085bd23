"""What of a script reaches the engine. Whatever is not listed here is refused."""

from gridsettle.readers.network.opendss.vocabulary import PROPERTIES

# These report, draw, save, solve, or change only loads. None changes the network.
SKIPPED_COMMANDS = frozenset(
    """
    save show plot dump help quit ? next panel sample about buildy get init export fileedit voltages
    currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses allocateloads
    formedit totals capacity classes userclasses zsc zsc10 zscrefresh ysc puvoltages varvalues
    varnames interpolate alignfile top rotate vdiff summary distribute di_plot comparecases
    yearlycurves visualize closedi estimate _initsnap _solvenocontrol _samplecontrols
    _docontrolactions _showcontrolqueue _solvedirect _solvepflow addbusmarker uuids setloadandgenkv
    cvrtloadshapes nodediff updatestorage pstcalc variable clearbusmarkers relcalc cleanup
    finishtimestep nodelist calcincmatrix calcincmatrix_o refine_buslevels calclaplacian
    exportoverloads exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords comhelp
    wait abort
    """.split()  # noqa: SIM905
)
# These would change the network, by rules that need a solution or an energy meter.
REWRITING_COMMANDS = ("makeposseq", "reduce", "reconductor", "rephase", "remove", "obfuscate")

# The other options of Set and Solve steer solutions, reports and plots.
PASSED_OPTIONS = (
    "%normal",
    "basefrequency",
    "cktmodel",
    "controlmode",
    "defaultbasefrequency",
    "earthmodel",
    "frequency",
    "longlinecorrection",
    "voltagebases",
)

# The engine is told only where these are connected. Their power comes from meters.
METERED_CLASSES = ("load", "generator", "pvsystem", "storage")
# The engine is told only what these switch, and whether it is open.
PROTECTION_CLASSES = ("fuse", "recloser", "relay")
# These carry no current, or steer only what is metered. The engine never sees them.
SKIPPED_CLASSES = (
    "dynamicexp",
    "energymeter",
    "espvlcontrol",
    "expcontrol",
    "fmonitor",
    "gendispatcher",
    "growthshape",
    "invcontrol",
    "loadshape",
    "monitor",
    "priceshape",
    "sensor",
    "spectrum",
    "storagecontroller",
    "tcc_curve",
    "tshape",
    "xycurve",
)

SOURCE_SHAPES = ("yearly", "daily", "duty")
REFUSED_PROPERTIES = {
    ("capcontrol", "usermodel"): "would load a library",
    ("reactor", "rcurve"): "makes its resistance follow a curve",
    ("reactor", "lcurve"): "makes its inductance follow a curve",
}
_SKIPPED_PROPERTIES = {
    "vsource": (*SOURCE_SHAPES, "spectrum"),
    "transformer": ("wdgcurrents",),
    "regcontrol": ("debugtrace", "eventlog"),
    "capcontrol": ("eventlog", "userdata", "controlsignal"),
}
_CONNECTION = ("phases", "bus1", "conn", "kv")
_SWITCHED = ("monitoredobj", "monitoredterm", "switchedobj", "switchedterm")
_POSITION = ("action", "normal", "state")


def _passed_properties(class_name: str) -> frozenset[str]:
    if class_name in METERED_CLASSES:
        return frozenset((*_CONNECTION, "enabled", "like"))
    if class_name in PROTECTION_CLASSES:
        return frozenset((*_SWITCHED, *_POSITION, "enabled", "like"))
    refused = [name for owner, name in REFUSED_PROPERTIES if owner == class_name]
    skipped = _SKIPPED_PROPERTIES.get(class_name, ())
    return frozenset(PROPERTIES[class_name]).difference(refused, skipped)


PASSED_PROPERTIES = {class_name: _passed_properties(class_name) for class_name in PROPERTIES}
