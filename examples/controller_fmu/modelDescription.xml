<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="CurrentControl" guid="current-control-1">
  <CoSimulation modelIdentifier="controller">
    <SourceFiles><File name="controller.c"/><File name="unused.c"/></SourceFiles>
  </CoSimulation>
  <ModelVariables>
    <ScalarVariable name="iTop" valueReference="0" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="iBottom" valueReference="1" causality="input"><Real start="0"/></ScalarVariable>
    <ScalarVariable name="mTop" valueReference="2" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="mBottom" valueReference="3" causality="output"><Real/></ScalarVariable>
    <ScalarVariable name="peak_a" valueReference="4" causality="parameter" variability="fixed"><Real start="200"/></ScalarVariable>
    <ScalarVariable name="gain_ohm" valueReference="5" causality="parameter" variability="fixed"><Real start="4"/></ScalarVariable>
    <ScalarVariable name="rate" valueReference="6" causality="parameter" variability="fixed"><Real start="400"/></ScalarVariable>
    <ScalarVariable name="output_hz" valueReference="7" causality="parameter" variability="fixed"><Real start="50"/></ScalarVariable>
    <ScalarVariable name="dc_link_v" valueReference="8" causality="parameter" variability="fixed"><Real start="9600"/></ScalarVariable>
    <ScalarVariable name="clock" valueReference="9" causality="input"><Real start="0"/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="3"/><Unknown index="4"/></Outputs>
    <InitialUnknowns><Unknown index="3"/><Unknown index="4"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
