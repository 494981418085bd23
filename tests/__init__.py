from gridsettle.interpreter import let_blas_threads_sleep

let_blas_threads_sleep()
