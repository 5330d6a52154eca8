#if defined(_MSC_VER) && !defined(restrict)
#define restrict __restrict
#endif

/* Python's arithmetic and indexing, where C's differ. */
static inline real square(real a) { return a * a; }
static inline real real_min(real a, real b) { return b < a ? b : a; }
static inline real real_max(real a, real b) { return b > a ? b : a; }
static inline double count_min(double a, double b) { return b < a ? b : a; }
static inline double count_max(double a, double b) { return b > a ? b : a; }
static inline idx int_min(idx a, idx b) { return b < a ? b : a; }
static inline idx int_max(idx a, idx b) { return b > a ? b : a; }
static inline int64_t long_min(int64_t a, int64_t b) { return b < a ? b : a; }
static inline int64_t long_max(int64_t a, int64_t b) { return b > a ? b : a; }
static inline idx int_abs(idx a) { return a < 0 ? -a : a; }
static inline int64_t long_abs(int64_t a) { return a < 0 ? -a : a; }

#if defined(__arm__) && !defined(__ARM_FEATURE_DIRECTED_ROUNDING)
/* A Cortex-A9 has no instruction for it, and libm's takes twice as long. */
static inline float float_floor(float a)
{
    float whole = fabsf(a) < 0x1p23f ? (float)(int32_t)a : a;
    return whole > a ? whole - 1 : whole;
}
#define floorf float_floor
#endif

static inline idx int_mod(idx a, idx b)
{
    idx rest = b ? a % b : 0;
    return rest && (rest < 0) != (b < 0) ? rest + b : rest;
}

static inline int64_t long_mod(int64_t a, int64_t b)
{
    int64_t rest = b ? a % b : 0;
    return rest && (rest < 0) != (b < 0) ? rest + b : rest;
}

static inline double count_mod(double a, double b)
{
    double rest = fmod(a, b);
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
}

static inline real real_mod(real a, real b) { return (real)count_mod(a, b); }
static inline idx int_div(idx a, idx b) { return b ? (a - int_mod(a, b)) / b : 0; }
static inline int64_t long_div(int64_t a, int64_t b) { return b ? (a - long_mod(a, b)) / b : 0; }
static inline double count_div(double a, double b) { return rint((a - count_mod(a, b)) / b); }
static inline real real_div(real a, real b) { return (real)count_div(a, b); }

static inline int64_t long_gcd(int64_t a, int64_t b)
{
    while (b) {
        int64_t rest = a % b;
        a = b;
        b = rest;
    }
    return long_abs(a);
}

/* A negative index counts from the end, and a slice stops at the array's ends. */
static inline idx wrap(idx i, idx length) { return i < 0 ? i + length : i; }
static inline idx clip(idx i, idx length) { return int_min(int_max(wrap(i, length), 0), length); }
