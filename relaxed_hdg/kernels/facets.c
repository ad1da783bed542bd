/* Passes between sides and facets. Row numbers from `own_rows` on are those of `further`: the
   ghosts, and one of zeros. */
#define FOR(i, n) for (int64_t i = 0; i < (n); i++)
#define ROW(index) ((index) < own_rows ? own + (index) * width : further + ((index) - own_rows) * width)

/* Each row of `out` is row first[r], plus row second[r] unless that is null. */
void combine(int64_t count, int64_t own_rows, const int64_t *first, const int64_t *second,
             int64_t width, const double *own, const double *further, double *restrict out) {
  FOR(r, count) {
    const double *one = ROW(first[r]), *other = second ? ROW(second[r]) : one;
    if (second) FOR(i, width) out[r * width + i] = one[i] + other[i];
    else FOR(i, width) out[r * width + i] = one[i];
  }
}

/* A cell's row of `size` coefficients starts with `width` for each side. Those become weights[0]
   times themselves plus weights[1] times the ones across. The rest are copied. */
void blend(int64_t cells, int64_t sides, const int64_t *across, const double (*weights)[2],
           int64_t width, int64_t size, const double *own, const double *further,
           double *restrict out) {
  memcpy(out, own, cells * size * sizeof(double));
  FOR(c, cells) FOR(local, sides) {
    const int64_t side = c * sides + local, facing = across[side];
    const uint32_t cell = (uint32_t)facing / (uint32_t)sides;
    const double *other = facing < cells * sides ? own + cell * size + (facing - cell * sides) * width
                                                 : further + (facing - cells * sides) * width;
    double *top = out + c * size + local * width;
    FOR(i, width) top[i] = weights[side][0] * top[i] + weights[side][1] * other[i];
  }
}
