/* FMI wants every function exported, used or not. These answer with status 3, an error. */
#ifdef _WIN32
#define UNUSED(name) __declspec(dllexport) int fmi2##name(void) { return 3; }
#else
#define UNUSED(name) int fmi2##name(void) { return 3; }
#endif

UNUSED(SetDebugLogging) UNUSED(Reset) UNUSED(CancelStep)
UNUSED(GetInteger) UNUSED(GetBoolean) UNUSED(GetString)
UNUSED(SetInteger) UNUSED(SetBoolean) UNUSED(SetString)
UNUSED(GetFMUstate) UNUSED(SetFMUstate) UNUSED(FreeFMUstate)
UNUSED(SerializedFMUstateSize) UNUSED(SerializeFMUstate) UNUSED(DeSerializeFMUstate)
UNUSED(GetDirectionalDerivative) UNUSED(SetRealInputDerivatives) UNUSED(GetRealOutputDerivatives)
UNUSED(GetStatus) UNUSED(GetRealStatus) UNUSED(GetIntegerStatus) UNUSED(GetBooleanStatus)
UNUSED(GetStringStatus)
