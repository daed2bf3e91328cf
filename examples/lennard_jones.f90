! The energy of a cluster of N/3 atoms under the Lennard-Jones potential, in reduced units.
!
!     merlin examples/lennard_jones.f90 examples/lennard_jones.mer
!
! Thirteen atoms have some 1500 local minima. The lowest is the icosahedron, at -44.326801.

function funmin(x, n) result(energy)
  implicit none
  integer, intent(in) :: n
  double precision, intent(in) :: x(3, n/3)
  double precision :: energy, sixth
  integer :: i, j

  energy = 0
  do i = 2, n/3
    do j = 1, i - 1
      sixth = 1/sum((x(:, i) - x(:, j))**2)**3
      energy = energy + 4*sixth*(sixth - 1)
    end do
  end do
end function

subroutine granal(n, x, grad)
  implicit none
  integer, intent(in) :: n
  double precision, intent(in) :: x(3, n/3)
  double precision, intent(out) :: grad(3, n/3)
  double precision :: apart(3), square, sixth, pull(3)
  integer :: i, j

  grad = 0
  do i = 2, n/3
    do j = 1, i - 1
      apart = x(:, i) - x(:, j)
      square = sum(apart**2)
      sixth = 1/square**3
      pull = 24*sixth*(1 - 2*sixth)/square*apart
      grad(:, i) = grad(:, i) + pull
      grad(:, j) = grad(:, j) - pull
    end do
  end do
end subroutine
