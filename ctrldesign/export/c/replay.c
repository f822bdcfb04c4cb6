// Each line of standard input holds t, y, target and health, and is answered with a line of u.
// If the orbit has an epoch, t is the time since then.
// For a moving target, the NRATE numbers of its rate follow the health.
// The line "reset" starts the controller again. A line that cannot be used ends the run, with 2.
// With --check each line ends in the u that is expected, and one that differs gives 1.

#include "@id@.h"

#include <ctype.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { TIME, Y, TARGET = Y + @ID@_NY, HEALTH = TARGET + @ID@_NTARGET, RATE = HEALTH + @ID@_NHEALTH };
enum { LONGEST = RATE + @ID@_NRATE + @ID@_NU };
enum { END = -1, RESET = -2, UNREADABLE = -3 };

static const double tolerance[] = {@tolerances@};
static @id@ controller;
static double values[LONGEST];

// The count of numbers on the next line, of which `values` takes as many as fit.
static long read_line(void) {
    long count = 0;
    int next = getchar();
    if (next == EOF) return END;
    while (next != '\n' && next != EOF) {
        char word[512], *end;
        size_t length = 0;
        double value;
        for (; next != EOF && !isspace(next); next = getchar()) {
            if (length == sizeof word - 1) return UNREADABLE;
            word[length++] = (char)next;
        }
        word[length] = '\0';
        if (!length) {
            next = getchar();
        } else if (count == 0 && !strcmp(word, "reset")) {
            count = RESET;
        } else {
            value = strtod(word, &end);
            if (count == RESET || end != word + length) return UNREADABLE;
            if (count < LONGEST) values[count] = value;
            count++;
        }
    }
    return count;
}

static void explain_once(int status, long line) {
    static const struct { int flag; const char *text; } meanings[] = {
        {@ID@_NO_PLAN, @ID@_PLANS_ON_BOARD
            ? "no plan was found, so the law regulates straight to the target"
            : "no stored plan fits, so the law regulates straight to the target"},
        {@ID@_BAD_MEASUREMENT, "the measurement is unusable"},
        {@ID@_SOLVER_FAILED, "the solver did not converge"},
        {@ID@_LIMIT_VIOLATED, "a limit on the state cannot be held"},
    };
    static int said;
    for (size_t i = 0; i < sizeof meanings / sizeof meanings[0]; i++) {
        if (status & ~said & meanings[i].flag) fprintf(stderr, "line %ld: %s.\n", line, meanings[i].text);
    }
    said |= status;
}

static int as_expected(const double *u, const double *expected, long line) {
    for (int i = 0; i < @ID@_NU; i++) {
        if (!(fabs(u[i] - expected[i]) <= tolerance[i])) {
            fprintf(stderr, "line %ld: u[%d] is %.17g, and Python gave %.17g.\n", line, i, u[i], expected[i]);
            return 0;
        }
    }
    return 1;
}

int main(int argc, char **argv) {
    const int checking = argc == 2 && !strcmp(argv[1], "--check");
    const long wanted = RATE + (checking ? @ID@_NU : 0);
    long count, samples = 0;
    if (argc > 1 && !checking) {
        fputs("usage: replay [--check] < lines\n", stderr);
        return 2;
    }
    @id@_init(&controller);
    for (long line = 1; (count = read_line()) != END; line++) {
        double u[@ID@_NU];
        int status;
        if (count == RESET) @id@_init(&controller);
        if (count == RESET || count == 0) continue;
        if (count != wanted && count != wanted + @ID@_NRATE) {
            fprintf(stderr, "line %ld: expected %ld numbers: t, %d of y, %d of target, %d of health%s%s.\n",
                line, wanted, @ID@_NY, @ID@_NTARGET, @ID@_NHEALTH,
                @ID@_NRATE ? ", perhaps 3 of target_rate" : "", checking ? ", and u" : "");
            return 2;
        }
        status = @id@_step_at(&controller, values[TIME], values + Y, values + TARGET,
            count > wanted ? values + RATE : NULL, values + HEALTH, u);
        if (status & @ID@_BAD_ARGUMENT) {
            fprintf(stderr, "line %ld: %sthe target must be finite (a quaternion, of length 1), "
                "its rate under 1 rad a sample, and each health from 0 to 1.\n",
                line, @ID@_HAS_EPOCH ? "t and " : "");
            return 2;
        }
        samples++;
        if (checking) {
            if (!as_expected(u, values + count - @ID@_NU, line)) return 1;
            continue;
        }
        explain_once(status, line);
        for (int i = 0; i < @ID@_NU; i++) printf("%.17g%c", u[i], i + 1 < @ID@_NU ? ' ' : '\n');
        if (fflush(stdout)) return 2;
    }
    if (checking) printf("%ld commands agree with Python's.\n", samples);
    return checking && !samples;
}
