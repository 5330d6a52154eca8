/* `multiply_add` of products.py. The sums of a tile of 4 rows and a few vectors stay in registers. */
#include <string.h>

/* Only these functions get AVX-512. Given it, GCC 12 fuses the products of a rotation with their
 * sums in spite of -ffp-contract=off, which changes the last bit. */
#if defined(__GNUC__) && defined(PRODUCTS_IN_AVX512)
#define TARGET __attribute__((target("avx512f")))
#else
#define TARGET
#endif

#if defined(__GNUC__) && defined(PRODUCTS_IN_AVX512)
typedef real lanes __attribute__((vector_size(64)));
#elif defined(__GNUC__) && defined(__AVX__)
typedef real lanes __attribute__((vector_size(32)));
#elif defined(__GNUC__)
typedef real lanes __attribute__((vector_size(16)));
#else
typedef real lanes;
#endif
enum { LANES = sizeof(lanes) / sizeof(real), PRODUCT_ROWS = 4 };
enum { MOST_VECTORS = sizeof(lanes) == 64 ? 4 : 2 }; /* AVX-512 has twice the registers */

#ifdef __GNUC__
#define UNROLLED TARGET static inline __attribute__((always_inline))
#else
#define UNROLLED static inline
#endif

typedef struct { /* element (i, k) of the left factor is left[i * down + k * across] */
    real *total, scale;
    const real *left, *right;
    idx rows, terms, down, across, total_width, right_width;
} product_terms;

/* A tile past the last row works that one out again, and stores it once. */
UNROLLED void add_tile(product_terms p, idx row, idx column, int vectors)
{
    lanes sums[PRODUCT_ROWS][MOST_VECTORS] = {{{0}}}, part;
    const real *left[PRODUCT_ROWS], *right = p.right + column;
    for (int i = 0; i < PRODUCT_ROWS; i++)
        left[i] = p.left + int_min(row + i, p.rows - 1) * p.down;
    for (idx k = 0; k < p.terms; k++)
        for (int v = 0; v < vectors; v++) {
            memcpy(&part, right + k * p.right_width + v * LANES, sizeof part);
            for (int i = 0; i < PRODUCT_ROWS; i++)
                sums[i][v] += left[i][k * p.across] * part;
        }
    for (int i = 0; i < PRODUCT_ROWS; i++)
        for (int v = 0; v < vectors && row + i < p.rows; v++) {
            real *total = p.total + (row + i) * p.total_width + column + v * LANES;
            memcpy(&part, total, sizeof part);
            part += p.scale * sums[i][v];
            memcpy(total, &part, sizeof part);
        }
}

TARGET static void multiply_add(real *total, idx rows, idx total_width, real scale, const real *left,
    idx left_width, idx first, bool transposed, const real *right, idx terms, idx right_width,
    idx column, idx end)
{
    idx down = transposed ? 1 : left_width, across = transposed ? left_width : 1;
    product_terms p = {
        total, scale, left + first, right, rows, terms, down, across, total_width, right_width};
    for (; column + MOST_VECTORS * LANES <= end; column += MOST_VECTORS * LANES)
        for (idx row = 0; row < rows; row += PRODUCT_ROWS)
            add_tile(p, row, column, MOST_VECTORS);
    for (; MOST_VECTORS > 2 && column + 2 * LANES <= end; column += 2 * LANES)
        for (idx row = 0; row < rows; row += PRODUCT_ROWS)
            add_tile(p, row, column, 2);
    for (; column < end; column++)
        for (idx i = 0; i < rows; i++) {
            real sum = 0;
            for (idx k = 0; k < terms; k++)
                sum += p.left[i * down + k * across] * right[k * right_width + column];
            total[i * total_width + column] += scale * sum;
        }
}
