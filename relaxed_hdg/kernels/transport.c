/* forms.convection of a scalar, for a batch of cells at a time. In reference coordinates it needs no
   geometry but the sign of det J, on curved cells too.

   The wind's fluxes match across a facet only as well as it was solved for. So each cell says what
   leaves it, and its neighbour takes just that: nothing is lost. What is carried is the scalar less
   an offset, so that a constant at that offset stays as it is.

   The caller defines DIM, the numbers of coefficients NB of the wind and NC of the scalar, and the
   numbers of quadrature points NQ in a cell and NF on a facet. */
#define SIDES (DIM + 1)
#define ON_SIDES (SIDES * NF)
#define INSIDE (NQ * DIM)
#define FOR(i, n) for (int i = 0; i < (n); i++)

typedef struct {
  int64_t batches;
  const int32_t *cells;   /* [batch][lane] */
  const int32_t *outside; /* [batch][side][lane]: the row of `traces` across that side */
  const int32_t *inflow;  /* likewise, of `given` */
  const int64_t *on_boundary; /* [batch][side]: whether any lane is */
  const lanes *is_free;   /* [batch][side]: 1 where no value is given, and the cell's mean enters */
  const lanes *passes;    /* likewise: the sign of det J, or 0 on a wall at rest */
  const lanes *sign; /* [batch] */
  const double *wind_table, *flux_table, *cell_table, *facet_table, *test_table, *facet_weights;
  const double *offset;
  const double *given; /* [boundary side, then zeros][NF], less the offset */
  double *traces;      /* [cell * SIDES + side, then the ghosts and zeros][NF] */
  lanes *own, *volumes; /* [batch][ON_SIDES] and [batch][side] */
} workspace;

static inline void side_fluxes(const workspace *w, int b, const double *wind, lanes *flux) {
  lanes velocity[NB];
  gather(NB, wind, w->cells + b * LANES, velocity);
  multiply(ON_SIDES, NB, NB, w->flux_table, velocity, flux);
  FOR(s, SIDES) FOR(q, NF) flux[s * NF + q] *= w->passes[b * SIDES + s];
}

/* First pass: what each cell sends out, and on the boundary all that crosses. There an inward flux
   carries the inside value up to `limits` [batch][side], and the outside one beyond. With a `frozen`
   wind both passes give the derivative there, in the direction `wind`. */
void send(const workspace *w, const double *wind, const double *scalar, const lanes *limits,
          const double *frozen) {
  FOR(b, w->batches) {
    lanes coefficients[NC], inside[ON_SIDES + PANEL], flux[ON_SIDES + PANEL], other[ON_SIDES + PANEL];
    lanes *own = w->own + (int64_t)b * ON_SIDES;
    gather(NC, scalar, w->cells + b * LANES, coefficients);
    coefficients[0] -= *w->offset;
    multiply(ON_SIDES, NC, NC, w->facet_table, coefficients, inside);
    side_fluxes(w, b, wind, flux);
    if (frozen) side_fluxes(w, b, frozen, other);
    const lanes *deciding = frozen ? other : flux;
    FOR(s, SIDES) {
      const int64_t side = (int64_t)b * SIDES + s;
      lanes outside[NF] = {0}, volume = {0};
      if (w->on_boundary[side]) gather(NF, w->given, w->inflow + side * LANES, outside);
      FOR(q, NF) {
        const int p = s * NF + q;
        const lane_bits enters = (lane_bits)(deciding[p] + limits[side] < 0);
        const lanes beyond = (lanes)((lane_bits)(frozen ? flux[p] : flux[p] + limits[side]) & enters);
        const lanes value = outside[q] + w->is_free[side] * coefficients[0];
        own[p] = (flux[p] - beyond) * inside[p] + beyond * value;
        volume += w->facet_weights[q] * flux[p];
      }
      w->volumes[side] = volume;
    }
    scatter(ON_SIDES, own, w->cells + b * LANES, w->traces);
  }
}

/* Second pass. `carried` takes what leaves through each side. Returns the largest coefficient, or -1
   if anything is not finite. */
double integrate(const workspace *w, const double *wind, const double *scalar, double *result,
                 double *carried) {
  lanes largest = {0};
  lane_bits broken = {0};
  FOR(b, w->batches) {
    const int32_t *cells = w->cells + b * LANES;
    lanes velocity[NB], coefficients[NC], c[NQ + PANEL], terms[INSIDE + ON_SIDES + PANEL];
    lanes integrals[NC + PANEL], sums[SIDES];
    gather(NB, wind, cells, velocity);
    multiply(INSIDE, NB, NB, w->wind_table, velocity, terms);
    gather(NC, scalar, cells, coefficients);
    FOR(i, NC) largest += positive_part(magnitude(coefficients[i]) - largest);
    coefficients[0] -= *w->offset;
    multiply(NQ, NC, NC, w->cell_table, coefficients, c);
    FOR(q, NQ) FOR(i, DIM) terms[q * DIM + i] *= w->sign[b] * c[q];

    FOR(s, SIDES) {
      const int64_t side = (int64_t)b * SIDES + s;
      lanes outside[NF];
      gather(NF, w->traces, w->outside + side * LANES, outside);
      sums[s] = *w->offset * w->volumes[side];
      FOR(q, NF) {
        terms[INSIDE + s * NF + q] = w->own[side * NF + q] - outside[q];
        sums[s] += w->facet_weights[q] * terms[INSIDE + s * NF + q];
      }
    }
    multiply(NC, INSIDE + ON_SIDES, INSIDE + ON_SIDES, w->test_table, terms, integrals);
    FOR(i, NC) broken |= not_finite(integrals[i]);
    scatter(NC, integrals, cells, result);
    scatter(SIDES, sums, cells, carried);
  }
  double size = 0;
  FOR(l, LANES) size = largest[l] > size ? largest[l] : size;
  FOR(l, LANES) if (broken[l]) return -1;
  return size;
}
