/* The digester's diffusion, as fast as we can write it: blocks of paths in vector registers,
   Philox-4x32-10, and a float32 Box-Muller with polynomial functions. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define BLOCK 128

static inline float sine_of_turn(uint32_t word) {
    float t = (int32_t)word * 0x1p-31f;
    t = fmaxf(fminf(t, 1 - t), -1 - t);
    float s = t * t;
    return t * (3.14159264f + s * (-5.16771008f + s * (2.55007739f + s * (-0.59829041f + s * 0.07765591f))));
}

static inline float logarithm(float x) {
    int32_t bits;
    memcpy(&bits, &x, 4);
    int32_t exponent = (bits - 0x3F3504F3) >> 23;
    bits -= exponent * (1 << 23);
    memcpy(&x, &bits, 4);
    float t = (x - 1) / (x + 1), s = t * t;
    return exponent * 0.69314718f + t * (2 + s * (0.66666667f + s * (0.4f + s * (0.28571429f + s * 0.22222222f))));
}

static void philox(uint32_t words[restrict 4][BLOCK], uint32_t first_path, uint32_t step, uint32_t half) {
#pragma omp simd
    for (int i = 0; i < BLOCK; i++) {
        /* A word stays in a 64-bit lane, whose upper half is ignored: the vector multiply works that way. */
        uint64_t a = first_path + i, b = step, c = half, d = 0;
#pragma GCC unroll 10
        for (uint32_t round = 0; round < 10; round++) {
            uint64_t left = (uint64_t)(uint32_t)a * 0xD2511F53u, right = (uint64_t)(uint32_t)c * 0xCD9E8D57u;
            a = (right >> 32) ^ b ^ (1 + round * 0x9E3779B9u), b = right;
            c = (left >> 32) ^ d ^ (2 + round * 0xBB67AE85u), d = left;
        }
        words[0][i] = a, words[1][i] = b, words[2][i] = c, words[3][i] = d;
    }
}

static inline double firings(double rate, float normal) { return rate * 0.01 + sqrt(rate) * 1e-3 * normal; }

void run(double *final, int paths, int steps) {
#pragma omp parallel for schedule(dynamic)
    for (int first = 0; first < paths; first += BLOCK) {
        double x[4][BLOCK];
        uint32_t words[8][BLOCK];
        float z[8][BLOCK];
        for (int i = 0; i < BLOCK; i++) x[0][i] = 0.3, x[1][i] = 2, x[2][i] = 0.5, x[3][i] = 5;
        for (int step = 0; step < steps; step++) {
            philox(words, first, step, 0), philox(words + 4, first, step, 1);
            for (int j = 0; j < 8; j += 2)
#pragma omp simd
                for (int i = 0; i < BLOCK; i++) {
                    float radius = sqrtf(-2 * logarithm(((int32_t)(words[j][i] >> 1) + 0.5f) * 0x1p-31f) + 1e-30f);
                    z[j][i] = radius * sine_of_turn(words[j + 1][i]);
                    z[j + 1][i] = radius * sine_of_turn(words[j + 1][i] + (1u << 30));
                }
#pragma omp simd
            for (int i = 0; i < BLOCK; i++) {
                double x1 = fmax(x[0][i], 0), s1 = fmax(x[1][i], 0), x2 = fmax(x[2][i], 0), s2 = fmax(x[3][i], 0);
                double growth1 = firings(1.2 * s1 / (7.1 + s1) * x1, z[0][i]);
                double growth2 = firings(0.74 * s2 / (9.28 + s2 + s2 * s2 / 256) * x2, z[1][i]);
                x[0][i] += growth1 - firings(0.2 * x1, z[2][i]);
                x[1][i] += firings(4, z[3][i]) - firings(0.4 * s1, z[4][i]) - 42.14 * growth1;
                x[2][i] += growth2 - firings(0.2 * x2, z[5][i]);
                x[3][i] += firings(32, z[6][i]) - firings(0.4 * s2, z[7][i]) + 116.5 * growth1 - 268 * growth2;
            }
        }
        for (int j = 0; j < 4; j++)
            for (int i = 0; i < BLOCK && first + i < paths; i++) final[(long)j * paths + first + i] = x[j][i];
    }
}
