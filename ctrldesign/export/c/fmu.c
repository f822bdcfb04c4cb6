// The controller behind the co-simulation interface of FMI 2.0. Each instance has all its own state.

#include "@id@.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

// The functions' names start with the model's identifier, so that several FMUs can be linked into
// one program. The importer's copy of the standard's header applies that prefix. Without the
// header this is a plain shared library, which has no prefix and needs only the few types below.
#ifndef FMI2_FUNCTION_PREFIX
#ifdef __has_include
#if !__has_include("fmi2Functions.h")
#define WITHOUT_FMI_HEADER
#endif
#elif defined FMI2_OVERRIDE_FUNCTION_PREFIX && !defined FMI2_ACTUAL_FUNCTION_PREFIX
#define WITHOUT_FMI_HEADER
#endif
#ifndef FMI2_OVERRIDE_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX @id@_
#endif
#endif

#ifndef WITHOUT_FMI_HEADER
#include "fmi2Functions.h"
#else
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error, fmi2Fatal, fmi2Pending } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef enum { fmi2DoStepStatus, fmi2PendingStatus, fmi2LastSuccessfulTime, fmi2Terminated } fmi2StatusKind;
typedef struct {
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void (*unused[3])(void);
    void *componentEnvironment;
} fmi2CallbackFunctions;
#ifdef _WIN32
#define FMI2_Export __declspec(dllexport)
#elif defined __GNUC__
#define FMI2_Export __attribute__((visibility("default")))
#else
#define FMI2_Export
#endif
#endif

// The standard fixes each signature, and few functions need every argument.
#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

// The value references. An importer may include all the sources in one file, so no name here is
// also one of the controller's.
enum { VR_Y, VR_TARGET = VR_Y + @ID@_NY, VR_HEALTH = VR_TARGET + @ID@_NTARGET, VR_U = VR_HEALTH + @ID@_NHEALTH };
enum { VR_STATUS = VR_U + @ID@_NU, VR_RATE, REFERENCES = VR_RATE + @ID@_NRATE };

#define SAME_INSTANT 1e-3 // of a sample: an importer's clock gathers rounding errors
#define MOST_SAMPLES @most_samples@ // in one communication step
enum { OLD_INPUTS = 1, BAD_INPUTS = 2 }; // the warnings, each of which is given once
enum { LOG_WARNINGS = 1, LOG_ERRORS = 2, LOG_ALL = 3 };

static const double starts[REFERENCES] = {@starts@};

typedef struct {
    @id@ controller;
    double values[REFERENCES];
    double origin, now; // the first sample's time, and the end of the last step
    double samples;     // taken since `origin`
    int warned, initialised;
} snapshot;

typedef struct {
    snapshot state;
    fmi2CallbackFunctions importer;
    int logged; // the categories that are on
    char name[];
} instance;

static fmi2Status say(const fmi2CallbackFunctions *importer, const char *name, fmi2Status status,
    const char *text) {
    const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
    if (importer->logger) importer->logger(importer->componentEnvironment, name, status, category, text);
    return status;
}

static fmi2Status refuse(instance *c, const char *text) {
    return c && (c->logged & LOG_ERRORS) ? say(&c->importer, c->name, fmi2Error, text) : fmi2Error;
}

static fmi2Status warn(instance *c, const char *text) {
    return c->logged & LOG_WARNINGS ? say(&c->importer, c->name, fmi2Warning, text) : fmi2Warning;
}

static fmi2Status warn_once(instance *c, int warning, const char *text) {
    if (c->state.warned & warning) return fmi2OK;
    c->state.warned |= warning;
    return warn(c, text);
}

static fmi2Status no_fault(const void *c) { return c ? fmi2OK : fmi2Error; }

static fmi2Status unknown(void *c) {
    return refuse(c, "No variable of this type can be read, or set, by this value reference. "
        "See modelDescription.xml.");
}

static fmi2Status none_of_this_type(void *c, size_t count) { return count ? unknown(c) : no_fault(c); }

static fmi2Status set_value(instance *c, unsigned at, double value) {
    if (at >= VR_U && at <= VR_STATUS && c->state.initialised) {
        return refuse(c, "An output's start value can be set only until initialisation ends.");
    }
    c->state.values[at] = value;
    return fmi2OK;
}

static fmi2Status unsupported(void *c) {
    return refuse(c, "This FMU lacks that capability. See modelDescription.xml.");
}

FMI2_Export const char *fmi2GetTypesPlatform(void) { return "default"; }
FMI2_Export const char *fmi2GetVersion(void) { return "2.0"; }

FMI2_Export fmi2Status fmi2Reset(void *component) {
    instance *c = component;
    if (!c) return fmi2Error;
    memset(&c->state, 0, sizeof c->state);
    memcpy(c->state.values, starts, sizeof starts);
    @id@_init(&c->state.controller);
    return fmi2OK;
}

FMI2_Export void *fmi2Instantiate(const char *name, fmi2Type type, const char *guid,
    const char *resources, const fmi2CallbackFunctions *importer, int visible, int logging) {
    instance *c = NULL;
    if (!importer || !name) return NULL;
    if (type != fmi2CoSimulation) {
        say(importer, name, fmi2Error, "This FMU is for co-simulation. Import it as such.");
    } else if (!guid || strcmp(guid, "@guid@")) {
        say(importer, name, fmi2Error, "modelDescription.xml is from another export than this "
            "binary. Import the FMU again.");
    } else if (!(c = malloc(sizeof *c + strlen(name) + 1))) {
        say(importer, name, fmi2Error, "There is not enough memory for another instance.");
    } else {
        memcpy(&c->importer, importer, sizeof *importer);
        memcpy(c->name, name, strlen(name) + 1);
        c->logged = LOG_ALL; // `logging` is about messages for debugging, and there are none
        fmi2Reset(c);
    }
    return c;
}

FMI2_Export void fmi2FreeInstance(void *c) { free(c); }

FMI2_Export fmi2Status fmi2SetDebugLogging(void *component, int on, size_t count,
    const char *const categories[]) {
    instance *c = component;
    fmi2Status status = fmi2OK;
    int named = count ? 0 : LOG_ALL;
    if (!c || (count && !categories)) return fmi2Error;
    for (size_t i = 0; i < count; i++) {
        const char *category = categories[i] ? categories[i] : "";
        if (!strcmp(category, "logStatusWarning")) named |= LOG_WARNINGS;
        else if (!strcmp(category, "logStatusError")) named |= LOG_ERRORS;
        else if (!strcmp(category, "logAll")) named |= LOG_ALL;
        else status = warn(c, "A log category is unknown, and is ignored. See modelDescription.xml.");
    }
    if (named) c->logged = on ? named : c->logged & ~named;
    return status;
}

// The stop time is not enforced, since programs written for earlier exports may step past it.
FMI2_Export fmi2Status fmi2SetupExperiment(void *component, int has_tolerance, double tolerance,
    double start, int has_stop, double stop) {
    instance *c = component;
    if (!c) return fmi2Error;
    if (c->state.samples == 0) c->state.now = start;
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2ExitInitializationMode(void *c) {
    if (c) ((instance *)c)->state.initialised = 1;
    return no_fault(c);
}

// Takes every sample that falls from `start` up to, but not at, the end of the step.
FMI2_Export fmi2Status fmi2DoStep(void *component, double start, double length, int for_good) {
    const double period = @ID@_SAMPLE_TIME, near = SAME_INSTANT * period;
    instance *c = component;
    snapshot *s;
    double due;
    int flags = 0, late = 0, taken = 0;
    if (!c) return fmi2Error;
    s = &c->state;
    if (!isfinite(start) || !(length >= 0 && length <= MOST_SAMPLES * period)) {
        return refuse(c, "A communication step lasts from 0 to @most_samples@ samples of @sample_time@. "
            "Use the sample time, or a whole fraction of it.");
    }
    if (s->samples == 0) s->origin = s->now = start;
    if (fabs(start - s->now) > near) {
        return refuse(c, "This step does not start where the last one ended. To go back in time, "
            "restore a saved FMU state, or reset the FMU.");
    }
    s->now = start + length;
    s->initialised = 1;
    while ((due = s->origin + s->samples * period) < s->now - fmin(near, length / 2)) {
        flags |= @id@_step_at(&s->controller, due, s->values + VR_Y, s->values + VR_TARGET,
            @ID@_NRATE ? s->values + VR_RATE : NULL, s->values + VR_HEALTH, s->values + VR_U);
        late |= due > start + near;
        taken = 1;
        s->samples++;
    }
    if (taken) s->values[VR_STATUS] = flags;
    if (late && !(s->warned & OLD_INPUTS)) {
        return warn_once(c, OLD_INPUTS, "A sample fell within a communication step, and so read old "
            "inputs. Make the step the sample time, @sample_time@, or a whole fraction of it.");
    }
    if (flags & @ID@_BAD_ARGUMENT) {
        return warn_once(c, BAD_INPUTS, "The command is the input at rest. The target must be finite "
            "(a quaternion, of length 1), its rate under 1 rad a sample, and each health from 0 to 1.");
    }
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2GetReal(void *c, const unsigned at[], size_t count, double to[]) {
    for (size_t i = 0; c && i < count; i++) {
        if (at[i] >= REFERENCES || at[i] == VR_STATUS) return unknown(c);
        to[i] = ((instance *)c)->state.values[at[i]];
    }
    return no_fault(c);
}

FMI2_Export fmi2Status fmi2SetReal(void *c, const unsigned at[], size_t count, const double from[]) {
    for (size_t i = 0; c && i < count; i++) {
        if (at[i] >= REFERENCES || at[i] == VR_STATUS) return unknown(c);
        if (set_value(c, at[i], from[i]) != fmi2OK) return fmi2Error;
    }
    return no_fault(c);
}

FMI2_Export fmi2Status fmi2GetInteger(void *c, const unsigned at[], size_t count, int to[]) {
    for (size_t i = 0; c && i < count; i++) {
        if (at[i] != VR_STATUS) return unknown(c);
        to[i] = (int)((instance *)c)->state.values[VR_STATUS];
    }
    return no_fault(c);
}

FMI2_Export fmi2Status fmi2SetInteger(void *c, const unsigned at[], size_t count, const int from[]) {
    for (size_t i = 0; c && i < count; i++) {
        if (at[i] != VR_STATUS) return unknown(c);
        if (set_value(c, VR_STATUS, from[i]) != fmi2OK) return fmi2Error;
    }
    return no_fault(c);
}

FMI2_Export fmi2Status fmi2GetFMUstate(void *c, void **saved) {
    if (!c || !saved) return fmi2Error;
    if (!*saved) *saved = malloc(sizeof(snapshot));
    if (!*saved) return refuse(c, "There is not enough memory to save the state.");
    memcpy(*saved, &((instance *)c)->state, sizeof(snapshot));
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2SetFMUstate(void *c, void *saved) {
    if (!c || !saved) return fmi2Error;
    memcpy(&((instance *)c)->state, saved, sizeof(snapshot));
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2FreeFMUstate(void *c, void **saved) {
    if (saved) {
        free(*saved);
        *saved = NULL;
    }
    return no_fault(c);
}

FMI2_Export fmi2Status fmi2GetRealStatus(void *c, const fmi2StatusKind kind, double *to) {
    if (!c || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *to = ((instance *)c)->state.now;
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2GetBooleanStatus(void *c, const fmi2StatusKind kind, int *to) {
    if (!c || kind != fmi2Terminated) return fmi2Discard;
    *to = 0;
    return fmi2OK;
}

// The rest has nothing to do here, but an importer looks for every function.
FMI2_Export fmi2Status fmi2EnterInitializationMode(void *c) { return no_fault(c); }
FMI2_Export fmi2Status fmi2Terminate(void *c) { return no_fault(c); }
FMI2_Export fmi2Status fmi2GetBoolean(void *c, const unsigned at[], size_t count, int to[]) { return none_of_this_type(c, count); }
FMI2_Export fmi2Status fmi2GetString(void *c, const unsigned at[], size_t count, const char *to[]) { return none_of_this_type(c, count); }
FMI2_Export fmi2Status fmi2SetBoolean(void *c, const unsigned at[], size_t count, const int from[]) { return none_of_this_type(c, count); }
FMI2_Export fmi2Status fmi2SetString(void *c, const unsigned at[], size_t count, const char *const from[]) { return none_of_this_type(c, count); }
FMI2_Export fmi2Status fmi2GetStatus(void *c, const fmi2StatusKind kind, fmi2Status *to) { return fmi2Discard; }
FMI2_Export fmi2Status fmi2GetIntegerStatus(void *c, const fmi2StatusKind kind, int *to) { return fmi2Discard; }
FMI2_Export fmi2Status fmi2GetStringStatus(void *c, const fmi2StatusKind kind, const char **to) { return fmi2Discard; }
FMI2_Export fmi2Status fmi2CancelStep(void *c) { return unsupported(c); }
FMI2_Export fmi2Status fmi2SerializedFMUstateSize(void *c, void *saved, size_t *size) { return unsupported(c); }
FMI2_Export fmi2Status fmi2SerializeFMUstate(void *c, void *saved, char to[], size_t size) { return unsupported(c); }
FMI2_Export fmi2Status fmi2DeSerializeFMUstate(void *c, const char from[], size_t size, void **saved) { return unsupported(c); }
FMI2_Export fmi2Status fmi2SetRealInputDerivatives(void *c, const unsigned at[], size_t count, const int orders[], const double from[]) { return unsupported(c); }
FMI2_Export fmi2Status fmi2GetRealOutputDerivatives(void *c, const unsigned at[], size_t count, const int orders[], double to[]) { return unsupported(c); }
FMI2_Export fmi2Status fmi2GetDirectionalDerivative(void *c, const unsigned unknowns[], size_t unknown_count, const unsigned knowns[], size_t known_count, const double seeds[], double to[]) { return unsupported(c); }
