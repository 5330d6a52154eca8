/* Controls the emulator's load current over UDP. It needs POSIX sockets and a little-endian processor.
 *
 *     cc -O2 -ffp-contract=off controller.c -o controller -lm && ./controller 12000
 *     mmc-hil emulate scenario.toml udp://127.0.0.1:12000 --lock-step
 *
 * The law is that of ../converter_controller.py. The frames are those of scenario.toml. */
#include <arpa/inet.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

static const double SAMPLE_HZ = 10000, OUTPUT_HZ = 50, DC_LINK_V = 9600;
static const double PEAK_A = 200, GAIN_OHM = 4, RATE = 400, TAU = 6.283185307179586;
static const long long LAST_NUMBER = (1 << 24) - 1;

typedef struct { double time_s, upper_a, lower_a, unused[6]; } Sample;
typedef struct { double number, reference_upper, reference_lower; } Command;
typedef struct { double sine_v, cosine_v; long long last_sample; Command command; } State;

/* A frame that comes again leaves the command as it is, and does not step the law. */
static void step(State *state, const Sample *measured, double period_s) {
    long long sample = llround(measured->time_s * SAMPLE_HZ);
    if (sample <= state->last_sample) return;
    double angle = TAU * OUTPUT_HZ * measured->time_s, sine = sin(angle), cosine = cos(angle);
    double error_v = GAIN_OHM * (PEAK_A * sine - (measured->upper_a - measured->lower_a));
    state->sine_v += RATE * period_s * error_v * sine;
    state->cosine_v += RATE * period_s * error_v * cosine;
    double output_v = error_v + state->sine_v * sine + state->cosine_v * cosine;
    double swing = fmin(fmax(output_v / DC_LINK_V, -0.5), 0.5);
    state->command = (Command){(double)(sample % LAST_NUMBER + 1), 0.5 - swing, 0.5 + swing};
    state->last_sample = sample;
}

int main(int count, char **words) {
    if (count != 2) return fputs("usage: controller PORT\n", stderr), 2;
    struct sockaddr_in own = {.sin_family = AF_INET, .sin_port = htons((uint16_t)atoi(words[1]))};
    own.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    int link = socket(AF_INET, SOCK_DGRAM, 0);
    if (bind(link, (struct sockaddr *)&own, sizeof own) != 0) return perror("bind"), 1;
    puts("ready");
    fflush(stdout);

    static Sample frame[65536 / sizeof(Sample)];
    State state = {0};
    in_port_t known_port = 0;
    for (;;) {
        struct sockaddr_in rig;
        socklen_t size = sizeof rig;
        ssize_t bytes = recvfrom(link, frame, sizeof frame, 0, (struct sockaddr *)&rig, &size);
        if (bytes <= 0 || (size_t)bytes % sizeof(Sample) != 0) continue;
        if (rig.sin_port != known_port) state = (State){0}; /* a new emulator has a new port */
        known_port = rig.sin_port;
        size_t samples = (size_t)bytes / sizeof(Sample);
        step(&state, &frame[samples - 1], (double)samples / SAMPLE_HZ);
        sendto(link, &state.command, sizeof state.command, 0, (struct sockaddr *)&rig, size);
    }
}
