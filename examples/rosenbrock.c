/* Rosenbrock's function as two squared terms, with its derivatives.
 *
 *     merlin examples/rosenbrock.c -n 2 -m 2 -c "point 1 -1.2 2 1; leve"
 *
 * Matrices are stored by columns, as in Fortran: row i of column j is at [i + j * ld].
 */

void subsum(int m, int n, const double *x, double *f)
{
    f[0] = 10 * (x[1] - x[0] * x[0]);
    f[1] = 1 - x[0];
}

void janal(int m, int n, const double *x, double *fj, int ld)
{
    fj[0] = -20 * x[0];
    fj[1] = -1;
    fj[ld] = 10;
}

void granal(int n, const double *x, double *grad)
{
    grad[1] = 200 * (x[1] - x[0] * x[0]);
    grad[0] = -2 * (x[0] * grad[1] + 1 - x[0]);
}

void hanal(double *h, int ld, int n, const double *x)
{
    h[0] = 400 * (3 * x[0] * x[0] - x[1]) + 2;
    h[1] = -400 * x[0];
    h[1 + ld] = 200;
}
