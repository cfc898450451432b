module kit.test/props

go 1.26.0
