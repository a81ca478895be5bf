from dltmle.cli import main

main()
