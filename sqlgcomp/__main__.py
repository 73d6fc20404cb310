from sqlgcomp.cli import main

main()
