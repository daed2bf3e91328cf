C     Rosenbrock's function as two squared terms, with its derivatives.
C
C         merlin examples/rosenbrock.f examples/rosenbrock-1998.mer
C
C     The types are implicit, and are compiled as double precision.

      SUBROUTINE SUBSUM(M, N, X, F)
      DIMENSION X(N), F(M)
      F(1) = 10*(X(2) - X(1)**2)
      F(2) = 1 - X(1)
      END

      SUBROUTINE JANAL(M, N, X, FJ, LD)
      DIMENSION X(N), FJ(LD,N)
C     An entry that is not set is zero.
      FJ(1,1) = -20*X(1)
      FJ(2,1) = -1
      FJ(1,2) = 10
      END

      SUBROUTINE GRANAL(N, X, GRAD)
      DIMENSION X(N), GRAD(N), F(2), FJ(2,2)
      FJ = 0
      CALL SUBSUM(2, N, X, F)
      CALL JANAL(2, N, X, FJ, 2)
      GRAD = 2*MATMUL(F, FJ)
      END

      SUBROUTINE HANAL(H, LD, N, X)
      DIMENSION H(LD,N), X(N)
      H(1,1) = 400*(3*X(1)**2 - X(2)) + 2
      H(2,1) = -400*X(1)
      H(2,2) = 200
      END
