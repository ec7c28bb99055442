/* Logistic growth of a colony, birth by birth and death by death. Prints days 1 to 12 as CSV.
 *
 *     cc -O2 -o growth growth.c -lm && ./growth RATE CAPACITY SEED
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static uint64_t state;

static double uniform(void) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return ((state >> 11) + 0.5) / 9007199254740992.0;
}

int main(int argc, char **argv) {
    if (argc != 4) {
        fprintf(stderr, "usage: %s RATE CAPACITY SEED\n", argv[0]);
        return 2;
    }
    double rate = atof(argv[1]), capacity = atof(argv[2]), time = 0, size = 10;
    state = strtoull(argv[3], NULL, 10);
    uniform();
    puts("day,size");
    for (int day = 1; day <= 12; day++) {
        while (size > 0) {
            double births = rate * size, deaths = rate * size * size / capacity;
            time -= log(uniform()) / (births + deaths);
            if (time > day) break;
            size += uniform() * (births + deaths) < births ? 1 : -1;
        }
        time = day; /* waiting times have no memory */
        printf("%d,%.0f\n", day, size);
    }
    return 0;
}
