<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="Winding" guid="winding-1">
  <CoSimulation modelIdentifier="winding">
    <SourceFiles><File name="winding.c"/><File name="unused.c"/></SourceFiles>
  </CoSimulation>
  <UnitDefinitions><Unit name="A"/><Unit name="V"/><Unit name="K"/></UnitDefinitions>
  <ModelVariables>
    <ScalarVariable name="current" valueReference="0" causality="input"><Real unit="A" start="0"/></ScalarVariable>
    <ScalarVariable name="voltage" valueReference="1" causality="output"><Real unit="V"/></ScalarVariable>
    <ScalarVariable name="warming" valueReference="2" causality="output"><Real unit="K"/></ScalarVariable>
    <ScalarVariable name="resistance_ohm" valueReference="3" causality="parameter" variability="fixed"><Real start="8"/></ScalarVariable>
    <ScalarVariable name="inductance_h" valueReference="4" causality="parameter" variability="fixed"><Real start="0.001"/></ScalarVariable>
    <ScalarVariable name="kelvin_per_joule" valueReference="5" causality="parameter" variability="fixed"><Real start="5e-5"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="2"/><Unknown index="3"/></Outputs>
    <InitialUnknowns><Unknown index="2"/><Unknown index="3"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
