// What surrounds the generated law: it checks the arguments, sees to plans and feeds their rows.

#include "@id@.h"

#include <limits.h>
#include <math.h>
#include <stddef.h>

#define WIDTH @ID@_PLAN_WIDTH
#define ON_BOARD @on_board@
#define LAW_WORK @law_work@ // the planner's work space comes before it
#define WINDOW @window@ // rows
#define IMPROVABLE @IMPROVABLE@
#define WHEEL_FULL @WHEEL_FULL@ // for the verification alone
#define COUNT(array) (sizeof(array) / sizeof(array)[0])
#define AIM (@nsituation@ - @ID@_NTARGET - @ID@_NRATE) // the situation ends in the target and its rate

typedef int generated(const double **, double **, long long *, double *, int);
generated @id@_law, @id@_checked, @id@_gap, @id@_unlikeness, @id@_resting;

// `key` says what a plan was made for, and how near to that counts as the same.
typedef struct {
    const double *key;
    @id@_plan plan;
    int stand_in; // the planner found none here, and the rows only hold the target
} stored;

#include "@id@_data.inc"

static void copy(double *to, const double *from, size_t count) {
    for (size_t i = 0; i < count; i++) to[i] = from[i];
}

static int call(@id@ *c, generated *function) {
    return function(c->arguments, c->results, c->integer_work, c->work + LAW_WORK, 0);
}

#if ON_BOARD
int @id@_planner_request(double *), @id@_planner_plan(double *);
int @id@_planner_adopt(double *), @id@_planner_row(double *);

// Moves the window of rows on, and has the planner fill the places that come free.
static void next_rows(@id@ *c, long count) {
    copy(c->reference, c->reference + count * WIDTH, (size_t)(WINDOW - count) * WIDTH);
    for (long k = WINDOW - count; k < WINDOW; k++) {
        @id@_planner_row(c->work);
        copy(c->reference + k * WIDTH, c->work + ROW, WIDTH);
    }
}

// One sample's share of the work. After the last, the plan takes over, or a stand-in for it.
static void work_on_the_plan(@id@ *c) {
    c->work[QUOTA] += @ID@_PLANNING_OPERATIONS;
    if (c->working) c->working = @id@_planner_plan(c->work);
    if (--c->due) return;
    @id@_planner_adopt(c->work);
    c->unplanned = c->work[FAILED] != 0;
    c->position = 0;
    next_rows(c, WINDOW);
}

// A plan that was handed over is not given up for a better estimate of the inertia.
static void replan(@id@ *c, int optional) {
    c->fresh = 1;
    if (optional && c->plan.rows) return;
    c->plan.rows = NULL;
    copy(c->work + SITUATION, c->situation, AIM);
    copy(c->work + TARGET, c->situation + AIM, COUNT(c->situation) - AIM);
    c->work[ELAPSED] = (double)c->position;
    c->work[OPTIONAL] = optional != 0;
    c->work[RESUME_REQUEST] = c->work[RESUME_PLAN] = 0;
    @id@_planner_request(c->work);
    c->position = 0;
    c->due = @ID@_SAMPLES_TO_PLAN;
    c->working = c->own_rows = 1;
    if (c->due == 1) work_on_the_plan(c);
    else next_rows(c, WINDOW);
}
#elif WIDTH
// The entry with the least gap, if that is at most `most`.
static const stored *nearest(@id@ *c, const stored *entry, generated *measure,
    const double *target, double most) {
    const stored *best = NULL;
    for (; entry->key; entry++) {
        double gap = HUGE_VAL;
        c->arguments[0] = c->situation;
        c->arguments[1] = target;
        c->arguments[2] = entry->key;
        c->results[0] = &gap;
        call(c, measure);
        if (best ? gap < most : gap <= most) {
            best = entry;
            most = gap;
        }
    }
    return best;
}

// A request that only a better estimate of the inertia prompts is met by a plan for this very
// state, or not at all: the present plan still serves.
static void replan(@id@ *c, int optional) {
    const double *target = c->situation + AIM;
    const stored *found = nearest(c, plans, @id@_gap, target, optional ? 0.01 : 1);
    c->fresh = 1;
    if (optional && (!found || found->plan.rows == c->plan.rows)) return;
    if (found) {
        c->plan = found->plan;
        c->unplanned = found->stand_in;
    } else {
        // The gains come from the most similar stored case, and the point of rest from the target.
        found = nearest(c, holds, @id@_unlikeness, target, HUGE_VAL);
        copy(c->holding, (found ? found : holds)->plan.rows, WIDTH);
        c->arguments[0] = target;
        c->results[0] = c->holding;
        call(c, @id@_resting);
        c->plan.rows = NULL; // and not a pointer into *c, so that a controller can be copied
        c->unplanned = 1;
    }
    c->position = 0;
}
#endif

#if WIDTH
static const double *row(const @id@ *c, long sample) {
    const long last = c->plan.count - 1;
    if (!c->plan.rows) return c->holding;
    if (sample >= last) sample = last > 0 && sample - last < c->plan.wait ? last - 1 : last;
    return c->plan.rows + sample * WIDTH;
}
#endif

static int law(@id@ *c, double t, const double *y, const double *target, const double *rate,
    const double *health, double *u) {
    const double fresh = c->fresh;
    const double clock[@nclock@] = {t}; // the other entries move the orbit, in a campaign alone
    const double *arguments[] = {c->memory, y, target, health, c->reference, &fresh, rate, clock};
    double status = 0;
    double *results[] = {c->next_memory, u, &status, c->situation, c->signals};
#if WIDTH
    for (long k = 0; k < WINDOW && !c->own_rows; k++) {
        copy(c->reference + k * WIDTH, row(c, c->position + k), WIDTH);
    }
#endif
    for (size_t i = 0; i < COUNT(arguments); i++) c->arguments[i] = arguments[i];
    for (size_t i = 0; i < COUNT(results); i++) c->results[i] = results[i];
    if (call(c, @id@_law)) {
        copy(c->next_memory, c->memory, COUNT(c->memory));
        copy(u, rest_input, @ID@_NU);
        return @ID@_SOLVER_FAILED;
    }
    return (int)status & ~WHEEL_FULL;
}

void @id@_init(@id@ *c) {
    const @id@_plan none = {NULL, 0, 0};
    copy(c->memory, initial_memory, COUNT(c->memory));
    for (size_t i = 0; i < COUNT(c->holding); i++) c->holding[i] = 0;
    for (size_t i = 0; i < COUNT(c->situation); i++) c->situation[i] = 0;
    for (size_t i = 0; i < COUNT(c->signals); i++) c->signals[i] = 0;
    c->plan = none;
    c->last_given_time = c->samples_since = 0;
    c->position = c->due = c->fresh = c->unplanned = c->working = c->own_rows = 0;
#if ON_BOARD
    for (size_t i = 0; i < COUNT(c->work); i++) c->work[i] = 0;
    copy(c->work + NUMBERS, planner_numbers, COUNT(planner_numbers));
#endif
}

static int step(@id@ *c, double t, const double *y, const double *target, const double *rate,
    const double *health, double *u) {
    static const double still[@ID@_NRATE + 1] = {0};
    double aim[@ID@_NTARGET], command[@ID@_NU], valid = 0;
    int status;
    const int refused = (rate && !@ID@_NRATE) || (@ID@_HAS_EPOCH && !isfinite(t));
    c->samples_since++; // time passes even if the step is refused
    if (!health) health = all_well;
    if (!rate) rate = still;
    c->arguments[0] = target ? target : default_target;
    c->arguments[1] = health;
    c->arguments[2] = rate;
    c->results[0] = aim;
    c->results[1] = &valid;
    call(c, @id@_checked);
    if (!y || valid == 0 || refused) {
        copy(u, rest_input, @ID@_NU);
        return @ID@_BAD_ARGUMENT;
    }
    status = law(c, t, y, aim, rate, health, command);
#if WIDTH
    if (status & @ID@_NO_PLAN) {
        replan(c, status & IMPROVABLE);
        status = law(c, t, y, aim, rate, health, command);
    }
#endif
    copy(c->memory, c->next_memory, COUNT(c->memory));
    copy(u, command, @ID@_NU);
    // The law notes a plan's target only on a sample that it can use.
    if (!(status & @ID@_BAD_MEASUREMENT)) c->fresh = 0;
#if ON_BOARD
    if (c->own_rows) {
        if (c->position < LONG_MAX) c->position++;
        if (c->due != 1) next_rows(c, 1);
        if (c->due) status |= @ID@_PLANNING;
        if (c->due) work_on_the_plan(c);
    }
#endif
    if (!c->own_rows && c->position - c->plan.count < c->plan.wait) c->position++;
    return status | (c->unplanned ? @ID@_NO_PLAN : 0);
}

int @id@_step(@id@ *c, const double *y, const double *target, const double *health, double *u) {
    return @id@_step_moving(c, y, target, NULL, health, u);
}

int @id@_step_moving(@id@ *c, const double *y, const double *target, const double *rate,
    const double *health, double *u) {
    // A running sum would gather rounding errors over a mission.
    const double t = c->last_given_time + c->samples_since * @ID@_SAMPLE_TIME;
    return step(c, t, y, target, rate, health, u);
}

int @id@_step_at(@id@ *c, double t, const double *y, const double *target, const double *rate,
    const double *health, double *u) {
    if (isfinite(t)) {
        c->last_given_time = t;
        c->samples_since = 0;
    }
    return step(c, t, y, target, rate, health, u);
}

int @id@_follow(@id@ *c, @id@_plan plan) {
    if (!WIDTH || !plan.rows || plan.count < 1 || plan.wait < 0) return @ID@_BAD_ARGUMENT;
    for (long i = 0; i < plan.count * WIDTH; i++) {
        if (!isfinite(plan.rows[i])) return @ID@_BAD_ARGUMENT;
    }
    c->plan = plan;
    c->position = c->due = c->unplanned = c->own_rows = 0;
    c->fresh = 1;
    return @ID@_OK;
}
