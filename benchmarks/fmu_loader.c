/* Loads an FMU's binary, steps it, and prints some of its variables.
 * usage: fmu_loader LIBRARY FMI GUID STEPS STEP_S REFERENCE... */
#include <stdio.h>
#include <stdlib.h>

#include "fmi2FunctionTypes.h"
#include "fmi3FunctionTypes.h"

#ifdef _WIN32
#include <windows.h>
#define open_library(path) ((void *)LoadLibraryA(path))
#define find(library, name) ((void *)GetProcAddress(library, name))
#else
#include <dlfcn.h>
#define open_library(path) dlopen(path, RTLD_NOW)
#define find dlsym
#endif

#define CALL(function, ...) ((function##TYPE *)find(library, #function))(__VA_ARGS__)
#define MUST(condition) \
    if (!(condition)) return fprintf(stderr, "failed: %s\n", #condition), 1

int main(int count, char **words) {
    void *library = open_library(words[1]), *fmu;
    int is_2 = atoi(words[2]) == 2, steps = atoi(words[4]);
    double step_s = atof(words[5]), value, end_s;
    fmi2CallbackFunctions callbacks = {0};
    bool event, terminate, early;
    MUST(library);
    if (is_2) {
        MUST(fmu = CALL(fmi2Instantiate, "leg", fmi2CoSimulation, words[3], "", &callbacks, 0, 0));
        MUST(!CALL(fmi2SetupExperiment, fmu, 0, 0, 0, 0, 0) && !CALL(fmi2EnterInitializationMode, fmu));
        MUST(!CALL(fmi2ExitInitializationMode, fmu));
    } else {
        MUST(fmu = CALL(fmi3InstantiateCoSimulation, "leg", words[3], "", 0, 0, 0, 0, 0, 0, 0, 0, 0));
        MUST(!CALL(fmi3EnterInitializationMode, fmu, 0, 0, 0, 0, 0));
        MUST(!CALL(fmi3ExitInitializationMode, fmu));
    }
    for (int k = 0; k < steps; k++)
        MUST(is_2 ? !CALL(fmi2DoStep, fmu, k * step_s, step_s, 1)
                  : !CALL(fmi3DoStep, fmu, k * step_s, step_s, 1, &event, &terminate, &early, &end_s));
    for (int k = 6; k < count; k++) {
        unsigned reference = (unsigned)atoi(words[k]);
        MUST(is_2 ? !CALL(fmi2GetReal, fmu, &reference, 1, &value)
                  : !CALL(fmi3GetFloat64, fmu, &reference, 1, &value, 1));
        printf("%.17g\n", value);
    }
    return 0;
}
