"""The classes of CGMES 2.4.15 and 3.0, by what a power flow makes of them."""


def _each(names: str, text: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), text)


SWITCHES = _each(
    "Switch Breaker Disconnector LoadBreakSwitch ProtectedSwitch GroundDisconnector Jumper Fuse "
    "DisconnectingCircuitBreaker Recloser Sectionaliser Cut",
    "switches",
)
# Equipment whose power comes from meters, so that only its voltage control is in the model.
METERED = _each(
    "EnergyConsumer ConformLoad NonConformLoad StationSupply EnergySource AsynchronousMachine "
    "SynchronousMachine ExternalNetworkInjection EquivalentInjection PowerElectronicsConnection",
    "any voltage control and its limits; meters give the power",
)
CONVERTERS = ("CsConverter", "VsConverter", "ACDCConverter")

USED = (
    SWITCHES
    | METERED
    | _each("ACLineSegment EquivalentBranch SeriesCompensator", "branches")
    | _each("PowerTransformer PowerTransformerEnd", "transformers")
    | _each(
        "RatioTapChanger RatioTapChangerTable RatioTapChangerTablePoint PhaseTapChangerLinear "
        "PhaseTapChangerSymmetrical PhaseTapChangerAsymmetrical PhaseTapChangerTabular "
        "PhaseTapChangerTable PhaseTapChangerTablePoint SvTapStep",
        "tap steps, and the position that holds unless SCADA gives one",
    )
    | _each(
        "LinearShuntCompensator NonlinearShuntCompensator NonlinearShuntCompensatorPoint "
        "SvShuntCompensatorSections",
        "shunts, with the sections that are switched in",
    )
    | _each("EquivalentShunt", "shunts, whose MW is demand")
    | _each("StaticVarCompensator", "voltage control, or else a constant reactive power")
    | _each(
        "Terminal ConnectivityNode TopologicalNode VoltageLevel BaseVoltage BoundaryPoint",
        "buses, their voltages, and what is connected to them",
    )
    | _each("Equipment", "whether equipment is in service")
    | _each("RegulatingControl ReactiveCapabilityCurve CurveData", "set points and limits")
    | _each(
        "OperationalLimitSet OperationalLimitType CurrentLimit ApparentPowerLimit ActivePowerLimit",
        "permanent ratings",
    )
    | _each("SvVoltage", "the voltage of a supply point that has no set point")
)

HARMLESS = (
    _each(
        "GeographicalRegion SubGeographicalRegion Substation Bay Line EquivalentNetwork Name "
        "NameType ReportingGroup BusNameMarker Location PositionPoint CoordinateSystem "
        "ServiceLocation GeneratingUnitType EnergySchedulingType",
        "names, places and groups",
    )
    | _each("BusbarSection Junction", "points of connection, without impedance")
    | _each(
        "GeneratingUnit HydroGeneratingUnit ThermalGeneratingUnit NuclearGeneratingUnit "
        "WindGeneratingUnit SolarGeneratingUnit HydroPump HydroPowerPlant WindPowerPlant "
        "SolarPowerPlant CombinedCyclePlant CogenerationPlant CAESPlant FossilFuel "
        "GrossToNetActivePowerCurve BatteryUnit PhotoVoltaicUnit PowerElectronicsWindUnit "
        "PowerElectronicsUnit ControlArea ControlAreaGeneratingUnit TieFlow LoadArea SubLoadArea "
        "EnergyArea LoadGroup ConformLoadGroup NonConformLoadGroup LoadResponseCharacteristic "
        "ConformLoadSchedule NonConformLoadSchedule",
        "meters give all load and generation",
    )
    | _each("Season DayType RegularTimePoint", "the calendar of schedules")
    | _each("TapChangerControl", "taps stay where the model or SCADA puts them")
    | _each("VoltageLimit", "no part of a power flow")
    | _each(
        "SvPowerFlow SvInjection SvStatus SvSwitch TopologicalIsland",
        "results of an earlier power flow",
    )
    | _each(
        "PetersenCoil GroundingImpedance MutualCoupling SurgeArrester FaultIndicator",
        "no current flows through it while the network is balanced",
    )
    | _each(
        "Analog AnalogValue AnalogLimit AnalogLimitSet AnalogControl Accumulator AccumulatorValue "
        "AccumulatorLimit AccumulatorLimitSet AccumulatorReset Discrete DiscreteValue Command "
        "SetPoint RaiseLowerCommand StringMeasurement StringMeasurementValue ValueAliasSet "
        "ValueToAlias MeasurementValueSource MeasurementValueQuality CurrentTransformer "
        "PotentialTransformer PostLineSensor WaveTrap",
        "measurement and remote control",
    )
    | _each(
        "DCNode DCTopologicalNode DCTopologicalIsland DCTerminal ACDCConverterDCTerminal DCLine "
        "DCLineSegment DCConverterUnit DCGround DCSwitch DCBreaker DCDisconnector DCBusbar "
        "DCChopper DCSeriesDevice DCShunt PerLengthDCLineParameter VsCapabilityCurve",
        "parts of a DC link, which reaches the network only through its converters",
    )
    | _each(
        "RegulationSchedule TapSchedule SwitchSchedule",
        "plans; the steady state and SCADA say what holds",
    )
)
