package main

import "os"

func main() {
	switch os.Args[1] {
	case "nil":
		go func(price *int) { *price = 1 }(nil)
	case "again":
		defer func() { panic("again") }()
		panic("no stock")
	}
	select {}
}
